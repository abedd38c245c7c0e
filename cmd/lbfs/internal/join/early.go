//go:build linux

package join

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/lbfs9p/lbfs/lbfsproto"
)

// Tversion and Rversion are size[4] type[1] tag[2] msize[4] version[s].
const (
	tversion   = 100
	typeAt     = 4
	msizeAt    = 7
	versionAt  = 13
	maxMessage = versionAt + 1<<16
)

// An Opening is the start of a session whose server is not there yet. A server
// takes about as long to start as a message to cross a slow link and back, so
// the client's Tversion is answered in its place, and the next requests come meanwhile.
type Opening struct {
	offer  []byte // the client's first message
	answer []byte // or nil if that is left to the server
}

// Open reads a client's first message. If that offers the lbfs extension, it
// answers as a server of this release will.
func Open(from io.Reader, to io.Writer) (*Opening, error) {
	offer, err := readVersion(from)
	if err != nil {
		return nil, err
	}
	o := &Opening{offer: offer}
	msize, terms, ok := parseVersion(offer)
	if !ok || offer[typeAt] != tversion || msize < lbfsproto.MinMSize {
		return o, nil
	}
	le := binary.LittleEndian
	version := terms.Settle(lbfsproto.CompressAuto).String()
	o.answer = le.AppendUint32(nil, uint32(versionAt+len(version)))
	o.answer = append(o.answer, tversion+1)
	o.answer = append(o.answer, offer[typeAt+1:msizeAt]...)
	o.answer = le.AppendUint32(o.answer, min(msize, lbfsproto.MaxMSize))
	o.answer = le.AppendUint16(o.answer, uint16(len(version)))
	o.answer = append(o.answer, version...)
	_, err = to.Write(o.answer)
	return o, err
}

// HandOver brings the server to where the client believes it to be. Compression
// may differ, since each frame names its own.
func (o *Opening) HandOver(server io.ReadWriter) error {
	if _, err := server.Write(o.offer); err != nil || o.answer == nil {
		return err
	}
	answer, err := readVersion(server)
	if err != nil {
		return fmt.Errorf("the directory's server does not take the session: %w", err)
	}
	msize, terms, ok := parseVersion(answer)
	toldSize, told, _ := parseVersion(o.answer)
	if !ok || msize != toldSize || terms.Revision != told.Revision {
		return errors.New("a server of another release has just started for the directory; try again")
	}
	return nil
}

// readVersion reads one message that is no longer than those can be, and no byte more.
func readVersion(r io.Reader) ([]byte, error) {
	message := make([]byte, typeAt)
	if _, err := io.ReadFull(r, message); err != nil {
		return nil, err
	}
	size := binary.LittleEndian.Uint32(message)
	if size < versionAt || size > maxMessage {
		return nil, fmt.Errorf("a first message of %d bytes cannot name a version", size)
	}
	message = append(message, make([]byte, size-typeAt)...)
	_, err := io.ReadFull(r, message[typeAt:])
	return message, err
}

func parseVersion(message []byte) (msize uint32, terms lbfsproto.Terms, extended bool) {
	terms, extended = lbfsproto.ParseTerms(string(message[versionAt:]))
	return binary.LittleEndian.Uint32(message[msizeAt:]), terms, extended
}
