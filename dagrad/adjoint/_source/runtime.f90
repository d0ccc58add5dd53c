! What the wrappers, the stubs and the probes of a build have in common.
module dagrad_runtime
  use, intrinsic :: iso_c_binding, only: dg_ptr => c_ptr, dg_long => c_int64_t, &
    dg_int => c_int, dg_link => c_f_pointer, dg_set => c_associated, c_funptr, c_f_procpointer
  implicit none
  private
  public :: dg_ptr, dg_long, dg_int, dg_link, dg_set
  public :: dg_lack, dg_lacks, dg_wanted, dg_note, dg_stack, dg_keep
  public :: dagrad_listen, dagrad_depths

  abstract interface
    pure subroutine listener(routine, dummy, bytes, count, extents, rank, answer) bind(c)
      import
      integer(dg_long), value :: routine, dummy, count, rank
      character, intent(in) :: bytes(*)
      integer(dg_long), intent(in) :: extents(*)
      integer(dg_long), intent(out) :: answer
    end subroutine
  end interface

  procedure(listener), pointer :: tell => null()
  ! For each kind of value on Tapenade's stack: what is there, pops that failed, and all moves.
  integer(dg_long) :: depths(8, 3) = 0
  character, allocatable :: tape(:)
  integer(dg_long) :: top = 0

contains

  subroutine dagrad_listen(callback, restart) bind(c)
    type(c_funptr), value :: callback
    integer(dg_int), value :: restart
    call c_f_procpointer(callback, tell)
    if (restart == 0) return
    depths = 0
    top = 0
  end subroutine

  subroutine dagrad_depths(found) bind(c)
    integer(dg_long), intent(out) :: found(8, 3)
    found = depths
  end subroutine

  ! Hand Python the value of a dummy. With no routine, the bytes are a message.
  pure subroutine dg_note(routine, dummy, bytes, extents)
    integer, intent(in) :: routine, dummy, extents(:)
    character, intent(in) :: bytes(:)
    integer(dg_long) :: answer
    call tell(int(routine, dg_long), int(dummy, dg_long), bytes, size(bytes, kind=dg_long), &
              int(extents, dg_long), size(extents, kind=dg_long), answer)
  end subroutine

  ! Whether Python wants the values of this call.
  pure logical function dg_wanted(routine)
    integer, intent(in) :: routine
    integer(dg_long) :: answer
    call tell(int(routine, dg_long), 0_dg_long, [' '], 0_dg_long, [0_dg_long], 0_dg_long, answer)
    dg_wanted = answer /= 0
  end function

  pure subroutine dg_lack(message)
    character(*), intent(in) :: message
    call dg_note(0, 0, transfer(message, [' ']), [0])
  end subroutine

  pure logical function dg_lacks(message)
    character(*), intent(in) :: message
    call dg_lack(message)
    dg_lacks = .false.
  end function

  ! Count a push, or with a negative amount a pop, and say whether it can be made.
  logical function dg_stack(kind, amount)
    integer, intent(in) :: kind
    integer(dg_long), intent(in) :: amount
    depths(kind, 3) = depths(kind, 3) + 1
    dg_stack = depths(kind, 1) + amount >= 0
    if (dg_stack) depths(kind, 1) = depths(kind, 1) + amount
    if (.not. dg_stack) depths(kind, 2) = depths(kind, 2) + 1
  end function

  ! The stack itself, for code that comes without one.
  subroutine dg_keep(bytes, amount)
    character :: bytes(*)
    integer(dg_long), intent(in) :: amount
    character, allocatable :: longer(:)
    if (.not. allocated(tape)) allocate(tape(0))
    if (top + amount < 0) return
    if (top + amount > size(tape, kind=dg_long)) then
      allocate(longer(2 * (top + amount)))
      longer(:top) = tape(:top)
      call move_alloc(longer, tape)
    end if
    if (amount > 0) tape(top + 1:top + amount) = bytes(:amount)
    if (amount < 0) bytes(:-amount) = tape(top + amount + 1:top)
    top = top + amount
  end subroutine
end module
