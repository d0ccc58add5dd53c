! Modern habits: a private module, derived types, assumed shapes, optional and logical arguments.
module column
  use kinds
  implicit none
  private
  public :: mix, mix_tl, mix_ad, choose
  type :: mesh
    real(wp) :: spacing = 2
    logical :: is_wet = .true.
  end type
  type :: fields
    real(wp), allocatable :: t(:, :)
    real(wp), pointer :: q(:) => null()
    real(wp) :: skin(2)
    type(mesh) :: grid
  end type
  real(wp) :: rate = 0
contains
  subroutine choose(scheme, rates)
    character(*), intent(in) :: scheme
    real(wp), intent(in) :: rates(:)
    if (scheme == 'fast, wet') rate = sum(rates)
  end subroutine

  subroutine mix(s, flux, gain, calls)
    type(fields), intent(inout) :: s
    real(wp), intent(out) :: flux(:)
    real(wp), intent(in), optional :: gain
    integer, intent(out) :: calls
    flux = sum(s%t, 2) * s%q / s%grid%spacing + s%skin(1) * s%skin(2)
    if (present(gain)) flux = gain * flux
    if (s%grid%is_wet) s%q = s%q - rate * s%q**2
    calls = 1
  end subroutine

  subroutine mix_tl(s, s_tl, flux_tl, gain)
    type(fields), intent(in) :: s
    type(fields), intent(inout) :: s_tl
    real(wp), intent(out) :: flux_tl(:)
    real(wp), intent(in), optional :: gain
    flux_tl = (sum(s_tl%t, 2) * s%q + sum(s%t, 2) * s_tl%q) / s%grid%spacing &
              + s_tl%skin(1) * s%skin(2) + s%skin(1) * s_tl%skin(2)
    if (present(gain)) flux_tl = gain * flux_tl
    if (s%grid%is_wet) s_tl%q = s_tl%q - 2 * rate * s%q * s_tl%q
  end subroutine

  subroutine mix_ad(s, s_ad, flux_ad, gain)
    type(fields), intent(in) :: s
    type(fields), intent(inout) :: s_ad
    real(wp), intent(inout) :: flux_ad(:)
    real(wp), intent(in), optional :: gain
    if (s%grid%is_wet) s_ad%q = s_ad%q - 2 * rate * s%q * s_ad%q
    if (present(gain)) flux_ad = gain * flux_ad
    s_ad%t = s_ad%t + spread(s%q * flux_ad, 2, size(s%t, 2)) / s%grid%spacing
    s_ad%q = s_ad%q + sum(s%t, 2) * flux_ad / s%grid%spacing
    s_ad%skin = s_ad%skin + s%skin([2, 1]) * sum(flux_ad)
    flux_ad = 0
  end subroutine
end module
