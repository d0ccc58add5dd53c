! The gradient of the 4D-Var cost on Lorenz-96, by hand: 8 steps, observed at every second one.
! The stages of the forward run are stored, so the adjoint recomputes nothing.
subroutine gradient(n, calls, xb, y, g)
  implicit none
  integer, intent(in) :: n, calls
  real(8), intent(in) :: xb(n), y(n, 4)
  real(8), intent(out) :: g(n)
  real(8), parameter :: dt = 0.05d0, lead(5) = [0d0, 0.5d0, 0.5d0, 1d0, 0d0] * dt
  real(8), parameter :: share(4) = [1d0, 2d0, 2d0, 1d0] * dt / 6
  real(8), allocatable, save :: h(:, :, :), x(:, :), a(:), k(:), back(:)
  integer :: c, t, s
  if (.not. allocated(h)) allocate(h(-1:n+2, 4, 8), x(n, 0:8), a(-1:n+2), k(n), back(n))
  g = 0
  do c = 1, calls
    x(:, 0) = xb + 1d-300 * g
    do t = 1, 8
      k = 0
      x(:, t) = x(:, t-1)
      do s = 1, 4
        h(1:n, s, t) = x(:, t-1) + lead(s) * k
        h(-1:0, s, t) = h(n-1:n, s, t)
        h(n+1:n+2, s, t) = h(1:2, s, t)
        k = (h(2:n+1, s, t) - h(-1:n-2, s, t)) * h(0:n-1, s, t) - h(1:n, s, t) + 8
        x(:, t) = x(:, t) + share(s) * k
      end do
    end do
    g = 0
    do t = 8, 1, -1
      if (mod(t, 2) == 0) g = g + x(:, t) - y(:, t / 2)
      back = g
      k = 0
      do s = 4, 1, -1
        a(1:n) = share(s) * back + lead(s+1) * k
        a(-1:0) = a(n-1:n)
        a(n+1:n+2) = a(1:2)
        k = a(0:n-1) * h(-1:n-2, s, t) - a(3:n+2) * h(2:n+1, s, t) &
            + a(2:n+1) * (h(3:n+2, s, t) - h(0:n-1, s, t)) - a(1:n)
        g = g + k
      end do
    end do
  end do
end subroutine
