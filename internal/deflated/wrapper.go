package deflated

// What lies around the blocks of a stream: the header of gzip or zlib, and the chunks of PNG.

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
)

const (
	gzipMagic      = "\x1f\x8b\x08"
	gzipTrailerLen = 8

	imageData     = "IDAT"
	chunkOverhead = 12 // a length, a type and a CRC
)

// headerLen returns the length of the gzip or zlib header that b starts with, or
// zero. No encoder starts bare blocks with bytes that look like either.
func headerLen(b []byte) int {
	if isZlib(b) {
		return 2
	}
	return gzipHeaderLen(b)
}

// isZlib leaves out streams with a preset dictionary.
func isZlib(b []byte) bool {
	return len(b) >= 2 && b[0]&0x8f == 8 && b[1]&0x20 == 0 && binary.BigEndian.Uint16(b)%31 == 0
}

func gzipHeaderLen(b []byte) int {
	const hasCRC, hasExtra, hasName, hasComment = 2, 4, 8, 16
	if len(b) < 12 || !bytes.HasPrefix(b, []byte(gzipMagic)) {
		return 0
	}
	flags, n := b[3], 10
	if flags&hasExtra != 0 {
		n += 2 + int(binary.LittleEndian.Uint16(b[n:]))
	}
	for _, text := range []byte{hasName, hasComment} {
		if flags&text != 0 && n < len(b) {
			n += bytes.IndexByte(b[n:], 0) + 1
		}
	}
	if flags&hasCRC != 0 {
		n += 2
	}
	return min(n, len(b))
}

// nextGzipMember returns how far it is to the next blocks, if b starts with the
// trailer of one gzip member and the header of another.
func nextGzipMember(b []byte) (skip int, ok bool) {
	n := gzipHeaderLen(b[min(len(b), gzipTrailerLen):])
	return gzipTrailerLen + n, n > 0
}

// joinChunks returns the contents and the lengths of the IDAT chunks that b
// consists of. If it is anything else, it is returned as it is.
func joinChunks(b []byte) (joined []byte, lengths []int) {
	for rest := b; len(rest) > 0; {
		if len(rest) < chunkOverhead || string(rest[4:8]) != imageData || int64(binary.BigEndian.Uint32(rest)) > int64(len(rest)-chunkOverhead) {
			return b, nil
		}
		n := int(binary.BigEndian.Uint32(rest))
		if crc32.ChecksumIEEE(rest[4:8+n]) != binary.BigEndian.Uint32(rest[8+n:]) {
			return b, nil
		}
		joined = append(joined, rest[8:8+n]...)
		lengths = append(lengths, n)
		rest = rest[n+chunkOverhead:]
	}
	return joined, lengths
}

// splitChunks is the reverse of joinChunks. It returns nil if joined is too short.
func splitChunks(joined []byte, lengths []int) (b []byte) {
	if len(lengths) == 0 {
		return joined
	}
	for _, n := range lengths {
		if n > len(joined) {
			return nil
		}
		b = binary.BigEndian.AppendUint32(b, uint32(n))
		b = append(append(b, imageData...), joined[:n]...)
		b = binary.BigEndian.AppendUint32(b, crc32.ChecksumIEEE(b[len(b)-n-len(imageData):]))
		joined = joined[n:]
	}
	return b
}
