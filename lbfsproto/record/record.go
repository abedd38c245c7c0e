// Package record defines the LBFS records: what a client writes to a ctl file,
// and what it reads back.
//
// A call is a run of records. The server carries them out in order, fills in
// each one's Reply, and stops at the first that fails. docs/protocol.md gives
// the meaning and the bytes of each.
package record

import (
	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/lbfsproto/internal/codec"
)

// Limits that both ends enforce.
const (
	Slots      = 1024    // calls in flight on one ctl
	MaxRecords = 64      // records in a call
	MaxData    = 1 << 19 // file bytes in one record or reply
	MaxSpan    = 8 << 20 // length of the range that one record describes
	MaxEntries = 1024    // folder entries in a reply
	MaxList    = 1 << 16 // elements of any other list
)

// A Record is one request, with room for its reply.
type Record interface {
	kind() kind
	request(*codec.Coder)
	reply(*codec.Coder)
}

// kind is a record's first byte. The kinds that a file's own ctl takes are below
// the printable characters, so that it can tell a call from a line of text.
type kind uint8

const (
	kindHello kind = iota + 1
	kindRenew
	kindBye
	kindLookup
	kindList
	kindStat
	kindUnpin
	kindLocate
	kindHashes
	kindRead
	kindOutline
	kindMkTmp
	kindCondWrite
	kindTmpWrite
	kindCommitTmp
	kindDropTmp
	kindMake
	kindLink
	kindRemove
	kindRename
	kindSetAttr
	kindXattrs
	kindSetXattr
	kindLock
	kindStatFS
	kindConflicts
	kindReadConflict
	kindDropConflict
	kindEmptyTrash
	kindCompare

	// Revision 2.
	kindBatch
	kindDelegate
	kindRelease
	kindLimits
	kindRoom
	kindNames
	kindCompareThoroughly
	kindListTree
	kindWhere
	kindRelist
	kindLocateThoroughly
)

// More of revision 2: those that save bytes.
const (
	kindRecall kind = iota + 44
	kindKeep
	kindDiff
	kindStreams
	kindSignStreams
	kindReadStreams
	kindWriteStreams
	kindTmpCopy
	kindExtents
	kindResemble
)

var makers = map[kind]func() Record{
	kindHello: alloc[Hello], kindRenew: alloc[Renew], kindBye: alloc[Bye],
	kindLookup: alloc[Lookup], kindList: alloc[List], kindStat: alloc[Stat],
	kindUnpin: alloc[Unpin], kindLocate: alloc[Locate],
	kindHashes: alloc[Hashes], kindRead: alloc[Read], kindOutline: alloc[Outline],
	kindMkTmp: alloc[MkTmp], kindCondWrite: alloc[CondWrite], kindTmpWrite: alloc[TmpWrite],
	kindCommitTmp: alloc[CommitTmp], kindDropTmp: alloc[DropTmp],
	kindMake: alloc[Make], kindLink: alloc[Link], kindRemove: alloc[Remove], kindRename: alloc[Rename],
	kindSetAttr: alloc[SetAttr], kindXattrs: alloc[Xattrs], kindSetXattr: alloc[SetXattr],
	kindLock: alloc[Lock], kindStatFS: alloc[StatFS],
	kindConflicts: alloc[Conflicts], kindReadConflict: alloc[ReadConflict], kindDropConflict: alloc[DropConflict],
	kindEmptyTrash: alloc[EmptyTrash], kindCompare: alloc[Compare],
	kindBatch: alloc[Batch], kindDelegate: alloc[Delegate], kindRelease: alloc[Release],
	kindLimits: alloc[Limits], kindRoom: alloc[Room], kindNames: alloc[Names],
	kindRelist:            alloc[Relist],
	kindLocateThoroughly:  func() Record { return &Locate{Thorough: true} },
	kindCompareThoroughly: func() Record { return &Compare{Thorough: true} },

	kindListTree: alloc[ListTree], kindWhere: alloc[Where],

	kindRecall: alloc[Recall], kindKeep: alloc[Keep], kindDiff: alloc[Diff],
	kindStreams: alloc[Streams], kindSignStreams: alloc[SignStreams],
	kindReadStreams: alloc[ReadStreams], kindWriteStreams: alloc[WriteStreams],
	kindTmpCopy: alloc[TmpCopy], kindExtents: alloc[Extents], kindResemble: alloc[Resemble],
}

func alloc[T any, P interface {
	*T
	Record
}]() Record {
	return P(new(T))
}

// An Error is the server's reason for failing a record.
type Error struct {
	Errno linux.Errno
	Text  string // empty where the errno says it all
}

func (e *Error) Error() string {
	if e.Text != "" {
		return e.Text
	}
	return e.Errno.Error()
}

func (e *Error) Unwrap() error { return e.Errno }

func encoder() *codec.Coder         { return &codec.Coder{Packed: true} }
func decoder(b []byte) *codec.Coder { return &codec.Coder{Packed: true, Decoding: true, Buf: b} }

// IsCall reports whether b starts with a record rather than with text.
func IsCall(b []byte) bool { return len(b) > 0 && b[0] < ' ' }

// EncodeCall returns the bytes of a call.
func EncodeCall(call ...Record) ([]byte, error) {
	c := encoder()
	for _, r := range call {
		c.Buf = append(c.Buf, byte(r.kind()))
		r.request(c)
	}
	return c.Buf, c.Finish()
}

// DecodeCall parses a call. The records share b's memory.
func DecodeCall(b []byte) ([]Record, error) {
	var call []Record
	c := decoder(b)
	for len(c.Buf) > 0 && c.Err == nil {
		var k kind
		codec.Fixed(c, &k, 1)
		switch mk := makers[k]; {
		case mk == nil:
			c.Failf("unknown record kind %d", k)
		case len(call) == MaxRecords:
			c.Failf("more than %d records in a call", MaxRecords)
		default:
			call = append(call, mk())
			call[len(call)-1].request(c)
		}
	}
	return call, c.Finish()
}

// AppendReply appends to b the replies of the records that were done, and then
// the failure of the next one, if any.
func AppendReply(b []byte, done []Record, failure *Error) ([]byte, error) {
	c := encoder()
	c.Buf = b
	for _, r := range done {
		c.Buf = append(c.Buf, 0)
		r.reply(c)
	}
	if failure != nil {
		codec.Uint(c, &failure.Errno, 4)
		c.String(&failure.Text, 2)
	}
	return c.Buf, c.Finish()
}

// DecodeReply fills in the replies of call, which then share b's memory. If a
// record failed, the error is an *Error.
func DecodeReply(b []byte, call ...Record) error {
	c := decoder(b)
	for _, r := range call {
		var e Error
		codec.Uint(c, &e.Errno, 4)
		if e.Errno != 0 {
			c.String(&e.Text, 2)
			if err := c.Finish(); err != nil {
				return err
			}
			return &e
		}
		r.reply(c)
	}
	return c.Finish()
}

// noReply is embedded by records whose reply is empty.
type noReply struct{}

func (noReply) reply(*codec.Coder) {}
