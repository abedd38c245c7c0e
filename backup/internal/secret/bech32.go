package secret

import "strings"

// identityText spells a secret in Bech32 (BIP 173), the only form in which
// package age takes an identity that it has not drawn at random itself.
func identityText(scalar [32]byte) string {
	const prefix = "age-secret-key-"
	const alphabet = "qpzry9x8gf2tvdw0s3jn54khce6mua7l"

	digits := make([]byte, (len(scalar)*8+4)/5)
	for bit := range len(scalar) * 8 {
		digits[bit/5] |= scalar[bit/8] >> (7 - bit%8) & 1 << (4 - bit%5)
	}

	sum := checksum(1)
	for _, letter := range []byte(prefix) {
		sum.add(letter >> 5)
	}
	sum.add(0)
	for _, letter := range []byte(prefix) {
		sum.add(letter & 31)
	}
	for _, digit := range digits {
		sum.add(digit)
	}
	for range 6 {
		sum.add(0)
	}
	for shift := 25; shift >= 0; shift -= 5 {
		digits = append(digits, byte((sum^1)>>shift&31))
	}

	text := []byte(prefix + "1")
	for _, digit := range digits {
		text = append(text, alphabet[digit])
	}
	return strings.ToUpper(string(text))
}

// A checksum is the remainder of Bech32's code, over five-bit digits.
type checksum uint32

func (c *checksum) add(digit byte) {
	overflow := *c >> 25
	*c = *c&(1<<25-1)<<5 | checksum(digit)
	for i, generator := range [...]checksum{0x3b6a57b2, 0x26508e6d, 0x1ea119fa, 0x3d4233dd, 0x2a1462b3} {
		if overflow>>i&1 == 1 {
			*c ^= generator
		}
	}
}
