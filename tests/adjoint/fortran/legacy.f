C     Old habits, with Tapenade's names: fixed form, implicit types, no
C     intents, a COMMON block, a function, and columns past 72.
      SUBROUTINE INIT(C0, M0)
      IMPLICIT REAL*8 (A-H, O-Z)
      COMMON /PHYS/ C, M
      C = C0
      M = M0
      END
      FUNCTION COST(X, N, W)                                            COST0010
      IMPLICIT REAL*8 (A-H, O-Z)
      PARAMETER (NW = 3)
      COMMON /PHYS/ C, M
      DIMENSION X(N, M), W(NW)
      COST = 0
      DO 10 I = 1, N
        COST = COST + C*W(1)*X(I,1)**2
     &       + W(3)*SIN(X(I,M))
   10 CONTINUE
      END
      FUNCTION COST_D(X, XD, N, W, COST)
      IMPLICIT REAL*8 (A-H, O-Z)
      COMMON /PHYS/ C, M
      DIMENSION X(N, M), XD(N, M), W(3)
      COST = 0
      COST_D = 0
      DO 10 I = 1, N
   10 COST_D = COST_D + 2*C*W(1)*X(I,1)*XD(I,1)
     &       + W(3)*COS(X(I,M))*XD(I,M)
      END
      SUBROUTINE COST_B(X, XB, N, W, COSTB)
      IMPLICIT REAL*8 (A-H, O-Z)
      COMMON /PHYS/ C, M
      DIMENSION X(N, M), XB(N, M), W(3)
      DO 10 I = 1, N
        XB(I,1) = XB(I,1) + 2*C*W(1)*X(I,1)*COSTB
        XB(I,M) = XB(I,M) + W(3)*COS(X(I,M))*COSTB
   10 CONTINUE
      END
