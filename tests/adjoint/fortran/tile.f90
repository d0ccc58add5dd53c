! TAF's names, on a tile with a halo. The forward run saves values in a module and an argument.
module tape
  real(8), allocatable :: kept(:)
end module

subroutine drag(n, u, f, speed, weight)
  use tape
  integer, value :: n
  real(8), intent(in) :: u(0:n+1), weight(:)
  real(8) :: f(0:n+1), speed(n)
  kept = u(2:n+1) - u(0:n-1)
  speed = exp(u(1:n) / 9)
  f(1:n) = weight * speed * kept
  if (u(1) < 0) f(1) = 3 * f(1)
end

subroutine g_drag(n, u, g_u, g_f, speed, weight)
  use tape
  integer, value :: n
  real(8) :: u(0:n+1), g_u(0:n+1), speed(n), weight(:)
  real(8), intent(out) :: g_f(0:n+1)
  g_f(1:n) = weight * speed * (kept * g_u(1:n) / 9 + g_u(2:n+1) - g_u(0:n-1))
  if (u(1) < 0) g_f(1) = 3 * g_f(1)
end

subroutine a_drag(n, u, a_u, a_f, speed, weight)
  use tape
  integer, value :: n
  real(8) :: u(0:n+1), a_u(0:n+1), a_f(0:n+1), speed(n), weight(:)
  if (u(1) < 0) call triple(a_f(1))
  a_f(1:n) = weight * speed * a_f(1:n)
  a_u(1:n) = a_u(1:n) + kept * a_f(1:n) / 9
  a_u(2:n+1) = a_u(2:n+1) + a_f(1:n)
  a_u(0:n-1) = a_u(0:n-1) - a_f(1:n)
  a_f(1:n) = 0
  deallocate(kept)
end

subroutine triple(a)
  real(8) :: a
  a = 3 * &
      a
end
