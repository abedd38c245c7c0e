package files

import (
	"io/fs"

	"github.com/hugelgupf/p9/p9"
)

// The p9 library's own conversions lose some of these.
var (
	modeTypes = map[p9.FileMode]fs.FileMode{
		p9.ModeRegular: 0, p9.ModeDirectory: fs.ModeDir, p9.ModeSymlink: fs.ModeSymlink,
		p9.ModeNamedPipe: fs.ModeNamedPipe, p9.ModeSocket: fs.ModeSocket,
		p9.ModeBlockDevice: fs.ModeDevice, p9.ModeCharacterDevice: fs.ModeDevice | fs.ModeCharDevice,
	}
	modeBits = map[p9.FileMode]fs.FileMode{p9.Setuid: fs.ModeSetuid, p9.Setgid: fs.ModeSetgid, p9.Sticky: fs.ModeSticky}
)

// LocalMode converts a mode from the wire.
func LocalMode(m p9.FileMode) fs.FileMode {
	mode, ok := modeTypes[m.FileType()]
	if !ok {
		mode = fs.ModeIrregular
	}
	for wire, bit := range modeBits {
		if m&wire != 0 {
			mode |= bit
		}
	}
	return mode | fs.FileMode(m&0o777)
}

// WireMode converts a mode for the wire. An irregular file gets no type.
func WireMode(m fs.FileMode) p9.FileMode {
	mode := p9.FileMode(m.Perm())
	for wire, kind := range modeTypes {
		if m.Type() == kind {
			mode |= wire
		}
	}
	for wire, bit := range modeBits {
		if m&bit != 0 {
			mode |= wire
		}
	}
	return mode
}
