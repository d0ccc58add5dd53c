/* One step of nonlinear diffusion between walls, in place, with its tangent and adjoint.
 *
 *   cc -O2 -shared -fPIC diffusion.c -o diffusion.so
 *
 * The flux between two cells is rate * (b^3 - a^3), where a and b are their values.
 */
#include <stdlib.h>

/* Add to `change` the differences of `field` across every face. This map is its own adjoint. */
static void exchange(int rows, int columns, const double *field, double *change) {
  for (int i = 0; i < rows; i++)
    for (int j = 0; j < columns; j++) {
      int here = i * columns + j;
      int neighbours[2] = {j + 1 < columns ? here + 1 : here, i + 1 < rows ? here + columns : here};
      for (int k = 0; k < 2; k++) {
        double flux = field[neighbours[k]] - field[here];
        change[here] += flux;
        change[neighbours[k]] -= flux;
      }
    }
}

void diffuse(int rows, int columns, double rate, double *u) {
  double *potential = calloc(rows * columns, sizeof *potential);
  for (int i = 0; i < rows * columns; i++) potential[i] = rate * u[i] * u[i] * u[i];
  exchange(rows, columns, potential, u);
  free(potential);
}

void diffuse_tl(int rows, int columns, double rate, const double *u, double *u_tl) {
  double *potential_tl = calloc(rows * columns, sizeof *potential_tl);
  for (int i = 0; i < rows * columns; i++) potential_tl[i] = 3 * rate * u[i] * u[i] * u_tl[i];
  exchange(rows, columns, potential_tl, u_tl);
  free(potential_tl);
}

void diffuse_ad(int rows, int columns, double rate, const double *u, double *u_ad) {
  double *potential_ad = calloc(rows * columns, sizeof *potential_ad);
  exchange(rows, columns, u_ad, potential_ad);
  for (int i = 0; i < rows * columns; i++) u_ad[i] += 3 * rate * u[i] * u[i] * potential_ad[i];
  free(potential_ad);
}
