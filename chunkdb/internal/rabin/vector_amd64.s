//go:build !purego

#include "go_asm.h"
#include "textflag.h"

// ADDSHIFTED adds the shift of the planes Z2, Z3 to the planes lo, hi.
#define ADDSHIFTED(ll, hl, lh, hh, lo, hi) \
	VGF2P8AFFINEQB $0, ll, Z2, Z4 \
	VGF2P8AFFINEQB $0, hl, Z3, Z5 \
	VGF2P8AFFINEQB $0, lh, Z2, Z2 \
	VGF2P8AFFINEQB $0, hh, Z3, Z3 \
	VPTERNLOGD     $0x96, Z4, Z5, lo \
	VPTERNLOGD     $0x96, Z2, Z3, hi

// EARLIER sets Z2, Z3 to the planes Z0, Z1 as they were n bytes earlier,
// given those of the last round.
#define EARLIER(n, lastLo, lastHi) \
	VALIGND $(16-n/4), lastLo, Z0, Z2 \
	VALIGND $(16-n/4), lastHi, Z1, Z3

#define KEEP(lastLo, lastHi) \
	VMOVDQA64 Z0, lastLo \
	VMOVDQA64 Z1, lastHi

#define MATRICES(off, ll, hl, lh, hh) \
	VPBROADCASTQ (off+0)(DX), ll \
	VPBROADCASTQ (off+8)(DX), hl \
	VPBROADCASTQ (off+16)(DX), lh \
	VPBROADCASTQ (off+24)(DX), hh

// func scanGFNI(b *byte, vectors int, shifts *[5]matrices) int
//
// Byte i of a plane belongs to the window whose last byte is at SI+3+i.
TEXT ·scanGFNI(SB), NOSPLIT, $0-32
	MOVQ b+0(FP), SI
	MOVQ vectors+8(FP), CX
	MOVQ shifts+16(FP), DX
	MATRICES(32, Z16, Z17, Z18, Z19)
	MATRICES(64, Z20, Z21, Z22, Z23)
	MATRICES(96, Z24, Z25, Z26, Z27)
	MATRICES(128, Z28, Z29, Z30, Z31)
	MOVL         $(const_magic&0xff), AX
	VPBROADCASTB AX, Z12
	MOVL         $(const_magic>>8), AX
	VPBROADCASTB AX, Z13

	// Z6 to Z11 hold the last round. What they start with reaches only the
	// windows that begin before b, and BX masks those.
	MOVQ $-1, BX
	SHLQ $(const_Window-4), BX

round:
	// Far enough to cover the bytes after a cut, which are hashed but not scanned.
	PREFETCHT0 4096(SI)

	// Windows of 4 bytes.
	VMOVDQU64           3(SI), Z0
	VMOVDQU64           2(SI), Z1
	VMOVDQU64           1(SI), Z2
	VMOVDQU64           (SI), Z3
	VGF2P8AFFINEQB.BCST $0, (DX), Z2, Z4
	VGF2P8AFFINEQB.BCST $0, 8(DX), Z3, Z5
	VGF2P8AFFINEQB.BCST $0, 16(DX), Z2, Z2
	VGF2P8AFFINEQB.BCST $0, 24(DX), Z3, Z3
	VPTERNLOGD          $0x96, Z4, Z5, Z0
	VPTERNLOGD          $0x96, Z2, Z3, Z1

	// Of 8.
	EARLIER(4, Z6, Z7)
	KEEP(Z6, Z7)
	ADDSHIFTED(Z16, Z17, Z18, Z19, Z0, Z1)

	// Of 16.
	EARLIER(8, Z8, Z9)
	KEEP(Z8, Z9)
	ADDSHIFTED(Z20, Z21, Z22, Z23, Z0, Z1)

	// Of 48, from three of 16.
	EARLIER(16, Z10, Z11)
	VALIGND   $8, Z10, Z0, Z14
	VALIGND   $8, Z11, Z1, Z15
	KEEP(Z10, Z11)
	ADDSHIFTED(Z24, Z25, Z26, Z27, Z0, Z1)
	VMOVDQA64 Z14, Z2
	VMOVDQA64 Z15, Z3
	ADDSHIFTED(Z28, Z29, Z30, Z31, Z0, Z1)

	VPANDD.BCST highMask<>(SB), Z1, Z1
	VPCMPEQB    Z12, Z0, K1
	VPCMPEQB    Z13, Z1, K1, K1
	KMOVQ       K1, AX
	ANDQ        BX, AX
	JNZ         found
	MOVQ        $-1, BX
	ADDQ        $64, SI
	DECQ        CX
	JNZ         round
	JMP         done

found:
	BSFQ AX, AX
	SUBQ b+0(FP), SI
	LEAQ 4(SI)(AX*1), AX

done:
	MOVQ AX, ret+24(FP)
	VZEROUPPER
	RET

DATA highMask<>(SB)/4, $((const_mask>>8)*0x01010101)
GLOBL highMask<>(SB), RODATA|NOPTR, $4

// ADDBYTE adds to Y0, Y1 the shift of one plane, given the tables of its nibbles.
#define ADDBYTE(plane, lowToLo, lowToHi, highToLo, highToHi) \
	VMOVDQU (plane)(AX*1), Y2 \
	VPSRLW  $4, Y2, Y3 \
	VPAND   Y7, Y2, Y2 \
	VPAND   Y7, Y3, Y3 \
	VPSHUFB Y2, lowToLo, Y4 \
	VPSHUFB Y2, lowToHi, Y2 \
	VPSHUFB Y3, highToLo, Y5 \
	VPSHUFB Y3, highToHi, Y3 \
	VPXOR   Y4, Y5, Y4 \
	VPXOR   Y2, Y3, Y2 \
	VPXOR   Y4, Y0, Y0 \
	VPXOR   Y2, Y1, Y1

// func joinAVX2(dstLo, dstHi, aLo, aHi, bLo, bHi *byte, n int, by *nibbles)
TEXT ·joinAVX2(SB), NOSPLIT, $0-64
	MOVQ           dstLo+0(FP), R8
	MOVQ           dstHi+8(FP), R9
	MOVQ           aLo+16(FP), R10
	MOVQ           aHi+24(FP), R11
	MOVQ           bLo+32(FP), R12
	MOVQ           bHi+40(FP), R13
	MOVQ           n+48(FP), CX
	MOVQ           by+56(FP), DX
	VBROADCASTI128 0(DX), Y8
	VBROADCASTI128 16(DX), Y9
	VBROADCASTI128 32(DX), Y10
	VBROADCASTI128 48(DX), Y11
	VBROADCASTI128 64(DX), Y12
	VBROADCASTI128 80(DX), Y13
	VBROADCASTI128 96(DX), Y14
	VBROADCASTI128 112(DX), Y15
	MOVL           $0x0f, AX
	VMOVD          AX, X7
	VPBROADCASTB   X7, Y7
	XORL           AX, AX

vector:
	VMOVDQU (R12)(AX*1), Y0
	VMOVDQU (R13)(AX*1), Y1
	ADDBYTE(R10, Y8, Y9, Y10, Y11)
	ADDBYTE(R11, Y12, Y13, Y14, Y15)
	VMOVDQU Y0, (R8)(AX*1)
	VMOVDQU Y1, (R9)(AX*1)
	ADDQ    $32, AX
	CMPQ    AX, CX
	JB      vector
	VZEROUPPER
	RET
