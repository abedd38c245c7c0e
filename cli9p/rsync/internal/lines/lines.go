// Package lines reads rsync's lists of patterns and of files, however they were saved.
package lines

import (
	"bytes"
	"errors"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// Split returns the lines of a list that are neither empty nor comments. Text
// in UTF-16 or UTF-32 becomes UTF-8. Other bytes stay as they are, as names may be any.
func Split(data []byte) ([]string, error) {
	if e := encodingOf(data); e != nil {
		var err error
		if data, err = e.NewDecoder().Bytes(data); err != nil || bytes.ContainsRune(data, '\uFFFD') {
			return nil, errors.New("it starts as UTF-16 or UTF-32, but is cut short or damaged; save it as UTF-8")
		}
	}
	if bytes.IndexByte(data, 0) >= 0 {
		return nil, errors.New("it holds NUL bytes; give one entry on each line, in UTF-8")
	}
	var list []string
	for line := range strings.FieldsFuncSeq(string(data), func(r rune) bool { return r == '\n' || r == '\r' }) {
		line = strings.TrimPrefix(line, "\uFEFF") // in files that were joined, any line may have a mark
		if line != "" && line[0] != '#' && line[0] != ';' {
			list = append(list, line)
		}
	}
	return list, nil
}

// encodingOf returns nil for text that needs no decoding.
func encodingOf(data []byte) encoding.Encoding {
	starts := func(mark string) bool { return bytes.HasPrefix(data, []byte(mark)) }
	switch {
	case starts("\xff\xfe\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case starts("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case starts("\xff\xfe") || isMostlyZero(data, 1):
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case starts("\xfe\xff") || isMostlyZero(data, 0):
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}

// isMostlyZero reports whether data looks like UTF-16 without a mark, whose high bytes are at that offset in each pair.
// Without a line's end it could as well be short names with a NUL after each.
func isMostlyZero(data []byte, offset int) bool {
	zeros := 0
	for i := offset; i < len(data); i += 2 {
		if data[i] == 0 {
			zeros++
		}
	}
	return len(data)%2 == 0 && 8*zeros > 3*len(data) && bytes.ContainsAny(data, "\r\n")
}
