! A radiance-like operator on m columns of n layers, numbered from the top down.
!
!   gfortran -O2 -fdefault-real-8 -shared -fPIC radiance.f90 -o radiance.so
!
! Its inputs span eleven orders of magnitude: temperature t in K, humidity q in kg/kg, which is
! near 1e-6 aloft, and surface pressure p in Pa. Each layer absorbs some of what rises from
! below, and emits in its place. The adjoint adds into its results.
module radiance
  implicit none
  integer, parameter :: channels = 3
  real, parameter :: wet(channels) = [2e-4, 5e-3, 1e-1]  ! absorption by vapour, per Pa
  real, parameter :: dry = 2e-6                          ! and by dry air
  real, parameter :: sigma = 5.67e-8
contains

  ! For one column and channel: the transmittance of each layer, and the radiance at its top.
  subroutine ascend(n, c, t, q, p, tau, up)
    integer, intent(in) :: n, c
    real, intent(in) :: t(n), q(n), p
    real, intent(out) :: tau(n), up(n+1)
    integer :: k
    up(n+1) = sigma * t(n)**4
    do k = n, 1, -1
      tau(k) = exp(-(wet(c) * q(k) + dry) * p / n)
      up(k) = up(k+1) * tau(k) + sigma * t(k)**4 * (1 - tau(k))
    end do
  end subroutine

  subroutine emit(n, m, t, q, p, r)
    integer, intent(in) :: n, m
    real, intent(in) :: t(n, m), q(n, m), p(m)
    real, intent(out) :: r(channels, m)
    real :: tau(n), up(n+1)
    integer :: j, c
    do j = 1, m
      do c = 1, channels
        call ascend(n, c, t(:, j), q(:, j), p(j), tau, up)
        r(c, j) = up(1)
      end do
    end do
  end subroutine

  subroutine emit_tl(n, m, t, q, p, t_tl, q_tl, p_tl, r_tl)
    integer, intent(in) :: n, m
    real, intent(in) :: t(n, m), q(n, m), p(m), t_tl(n, m), q_tl(n, m), p_tl(m)
    real, intent(out) :: r_tl(channels, m)
    real :: tau(n), up(n+1), up_tl, tau_tl, depth_tl
    integer :: j, c, k
    do j = 1, m
      do c = 1, channels
        call ascend(n, c, t(:, j), q(:, j), p(j), tau, up)
        up_tl = 4 * sigma * t(n, j)**3 * t_tl(n, j)
        do k = n, 1, -1
          depth_tl = (wet(c) * q_tl(k, j) * p(j) + (wet(c) * q(k, j) + dry) * p_tl(j)) / n
          tau_tl = -tau(k) * depth_tl
          up_tl = up_tl * tau(k) + (up(k+1) - sigma * t(k, j)**4) * tau_tl
          up_tl = up_tl + 4 * sigma * t(k, j)**3 * (1 - tau(k)) * t_tl(k, j)
        end do
        r_tl(c, j) = up_tl
      end do
    end do
  end subroutine

  subroutine emit_ad(n, m, t, q, p, t_ad, q_ad, p_ad, r_ad)
    integer, intent(in) :: n, m
    real, intent(in) :: t(n, m), q(n, m), p(m), r_ad(channels, m)
    real, intent(inout) :: t_ad(n, m), q_ad(n, m), p_ad(m)
    real :: tau(n), up(n+1), up_ad, tau_ad, depth_ad
    integer :: j, c, k
    do j = 1, m
      do c = 1, channels
        call ascend(n, c, t(:, j), q(:, j), p(j), tau, up)
        up_ad = r_ad(c, j)
        do k = 1, n
          t_ad(k, j) = t_ad(k, j) + 4 * sigma * t(k, j)**3 * (1 - tau(k)) * up_ad
          tau_ad = (up(k+1) - sigma * t(k, j)**4) * up_ad
          up_ad = up_ad * tau(k)
          depth_ad = -tau(k) * tau_ad
          q_ad(k, j) = q_ad(k, j) + wet(c) * p(j) * depth_ad / n
          p_ad(j) = p_ad(j) + (wet(c) * q(k, j) + dry) * depth_ad / n
        end do
        t_ad(n, j) = t_ad(n, j) + 4 * sigma * t(n, j)**3 * up_ad
      end do
    end do
  end subroutine

end module
