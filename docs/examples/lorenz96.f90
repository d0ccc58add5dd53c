! One fourth-order Runge-Kutta step of Lorenz-96, with its tangent-linear and adjoint code.
!
!   gfortran -O2 -fdefault-real-8 -shared -fPIC lorenz96.f90 -o lorenz96.so
!
! Without -fdefault-real-8 it is single precision.
module lorenz96
  implicit none
  real, parameter :: forcing = 8.0
  ! Stage s starts from x + dt lead(s) k(s-1), and the step is x + dt sum(share(s) k(s)).
  real, parameter :: lead(4) = [0.0, 0.5, 0.5, 1.0]
  real, parameter :: share(4) = [1.0, 2.0, 2.0, 1.0] / 6.0
contains

  subroutine halo(n, x, h)
    integer, intent(in) :: n
    real, intent(in) :: x(n)
    real, intent(out) :: h(-1:n+1)
    h(1:n) = x
    h(-1) = x(n-1)
    h(0) = x(n)
    h(n+1) = x(1)
  end subroutine

  subroutine tendency(n, x, k)
    integer, intent(in) :: n
    real, intent(in) :: x(n)
    real, intent(out) :: k(n)
    real :: h(-1:n+1)
    integer :: i
    call halo(n, x, h)
    do i = 1, n
      k(i) = (h(i+1) - h(i-2)) * h(i-1) - h(i) + forcing
    end do
  end subroutine

  subroutine tendency_tl(n, x, x_tl, k_tl)
    integer, intent(in) :: n
    real, intent(in) :: x(n), x_tl(n)
    real, intent(out) :: k_tl(n)
    real :: h(-1:n+1), h_tl(-1:n+1)
    integer :: i
    call halo(n, x, h)
    call halo(n, x_tl, h_tl)
    do i = 1, n
      k_tl(i) = (h_tl(i+1) - h_tl(i-2)) * h(i-1) + (h(i+1) - h(i-2)) * h_tl(i-1) - h_tl(i)
    end do
  end subroutine

  subroutine tendency_ad(n, x, x_ad, k_ad)
    integer, intent(in) :: n
    real, intent(in) :: x(n), k_ad(n)
    real, intent(out) :: x_ad(n)
    real :: h(-1:n+1), h_ad(-1:n+1)
    integer :: i
    call halo(n, x, h)
    h_ad = 0.0
    do i = n, 1, -1
      h_ad(i+1) = h_ad(i+1) + h(i-1) * k_ad(i)
      h_ad(i-2) = h_ad(i-2) - h(i-1) * k_ad(i)
      h_ad(i-1) = h_ad(i-1) + (h(i+1) - h(i-2)) * k_ad(i)
      h_ad(i) = h_ad(i) - k_ad(i)
    end do
    x_ad = h_ad(1:n)
    x_ad(1) = x_ad(1) + h_ad(n+1)
    x_ad(n) = x_ad(n) + h_ad(0)
    x_ad(n-1) = x_ad(n-1) + h_ad(-1)
  end subroutine

  ! The states at which the four tendencies are taken.
  subroutine trajectory(n, dt, x, stage)
    integer, intent(in) :: n
    real, intent(in) :: dt, x(n)
    real, intent(out) :: stage(n, 4)
    real :: k(n)
    integer :: s
    stage(:, 1) = x
    do s = 2, 4
      call tendency(n, stage(:, s-1), k)
      stage(:, s) = x + dt * lead(s) * k
    end do
  end subroutine

  subroutine step(n, dt, x, y)
    integer, intent(in) :: n
    real, intent(in) :: dt, x(n)
    real, intent(out) :: y(n)
    real :: k(n)
    integer :: s
    y = x
    k = 0.0
    do s = 1, 4
      call tendency(n, x + dt * lead(s) * k, k)
      y = y + dt * share(s) * k
    end do
  end subroutine

  subroutine step_tl(n, dt, x, x_tl, y_tl)
    integer, intent(in) :: n
    real, intent(in) :: dt, x(n), x_tl(n)
    real, intent(out) :: y_tl(n)
    real :: stage(n, 4), k_tl(n)
    integer :: s
    call trajectory(n, dt, x, stage)
    y_tl = x_tl
    k_tl = 0.0
    do s = 1, 4
      call tendency_tl(n, stage(:, s), x_tl + dt * lead(s) * k_tl, k_tl)
      y_tl = y_tl + dt * share(s) * k_tl
    end do
  end subroutine

  subroutine step_ad(n, dt, x, x_ad, y_ad)
    integer, intent(in) :: n
    real, intent(in) :: dt, x(n), y_ad(n)
    real, intent(out) :: x_ad(n)
    real :: stage(n, 4), k_ad(n), stage_ad(n)
    integer :: s
    call trajectory(n, dt, x, stage)
    x_ad = y_ad
    k_ad = 0.0
    do s = 4, 1, -1
      k_ad = k_ad + dt * share(s) * y_ad
      call tendency_ad(n, stage(:, s), stage_ad, k_ad)
      x_ad = x_ad + stage_ad
      k_ad = dt * lead(s) * stage_ad
    end do
  end subroutine

end module
