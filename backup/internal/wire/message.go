// Package wire is how members of a group talk to a holder. It is 9P over
// lbfs's TLS: a call attaches a fid, writes its request there, and reads the
// reply. docs/backup-format.md lists the calls.
package wire

import (
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"math"

	"github.com/lbfs9p/lbfs/backup/internal/codec"
	"github.com/lbfs9p/lbfs/backup/internal/group"
	"github.com/lbfs9p/lbfs/backup/internal/ledger"
	"github.com/lbfs9p/lbfs/backup/internal/pack"
	"github.com/lbfs9p/lbfs/lbfsproto/keys"
)

const (
	// attachName carries the version of the calls.
	attachName = "lbfs-backup-1"

	maxRequest = 24 << 20
	maxReply   = 128 << 20
	maxSpans   = 1 << 10
)

// A Request is a pointer to one of the types below that end in Request.
type Request interface {
	codec.Value
	op() byte
}

func (*SurveyRequest) op() byte  { return 'i' }
func (*StoreRequest) op() byte   { return 's' }
func (*PullRequest) op() byte    { return 'p' }
func (*ReadRequest) op() byte    { return 'r' }
func (*ProveRequest) op() byte   { return 'v' }
func (*PublishRequest) op() byte { return 'a' }
func (*RecordsRequest) op() byte { return 'l' }
func (*ReclaimRequest) op() byte { return 'o' }

func decodeRequest(data []byte) (Request, error) {
	for _, request := range []Request{
		new(SurveyRequest), new(StoreRequest), new(PullRequest), new(ReadRequest),
		new(ProveRequest), new(PublishRequest), new(RecordsRequest), new(ReclaimRequest),
	} {
		if len(data) > 0 && data[0] == request.op() {
			return request, codec.Decode(data[1:], request)
		}
	}
	return nil, errors.New("the holder does not know this call; it may need a later lbfs")
}

func codeKey(key *keys.Public, c *codec.Coder) { c.Fixed(key[:]) }

func codeRecords(records *[][]byte, c *codec.Coder) {
	codec.List(c, records, ledger.MaxRecords, func(raw *[]byte, c *codec.Coder) { c.Bytes(raw, ledger.MaxRecordSize) })
}

// Done is the reply that says only that a call succeeded.
type Done struct{}

// Code implements codec.Value.
func (Done) Code(*codec.Coder) {}

// A StoreRequest gives a holder a pack. Done means that it is on disk.
type StoreRequest struct {
	Label  pack.Label
	Sealed []byte
}

// Code implements codec.Value.
func (r *StoreRequest) Code(c *codec.Coder) {
	r.Label.Code(c)
	c.Bytes(&r.Sealed, pack.MaxSize)
}

// A PullRequest has a holder fetch a pack from one of some others. Done means
// that it is on disk. A holder that has it only takes over a higher degree.
type PullRequest struct {
	Label pack.Label
	Size  int64
	From  []keys.Public
}

// Code implements codec.Value.
func (r *PullRequest) Code(c *codec.Coder) {
	r.Label.Code(c)
	codec.Uint(c, &r.Size, pack.MaxSize)
	codec.List(c, &r.From, group.MaxMembers, codeKey)
}

// A ReadRequest asks for parts of a pack.
type ReadRequest struct {
	Owner keys.Public
	ID    pack.ID
	Spans []pack.Span
}

// Code implements codec.Value.
func (r *ReadRequest) Code(c *codec.Coder) {
	codeKey(&r.Owner, c)
	r.ID.Code(c)
	codec.List(c, &r.Spans, maxSpans, (*pack.Span).Code)
	c.Require(pack.TotalLen(r.Spans) <= pack.MaxSize, "the spans are longer than a pack")
}

// A ReadReply has the bytes of each span in turn.
type ReadReply struct {
	Label pack.Label
	Data  []byte
}

// Code implements codec.Value.
func (r *ReadReply) Code(c *codec.Coder) {
	r.Label.Code(c)
	c.Bytes(&r.Data, pack.MaxSize)
}

// A ProveRequest has a holder read and check its copy, and vouch that it is
// not about to drop it.
type ProveRequest struct {
	Owner keys.Public
	ID    pack.ID
	Nonce [16]byte
}

// Code implements codec.Value.
func (r *ProveRequest) Code(c *codec.Coder) {
	codeKey(&r.Owner, c)
	r.ID.Code(c)
	c.Fixed(r.Nonce[:])
}

// NewChallenge returns a request whose answer nobody can have kept from before.
func NewChallenge(owner keys.Public, id pack.ID) *ProveRequest {
	challenge := &ProveRequest{Owner: owner, ID: id}
	rand.Read(challenge.Nonce[:])
	return challenge
}

// A Proof answers a ProveRequest. It cannot be made without the pack.
type Proof [sha256.Size]byte

// Code implements codec.Value.
func (p *Proof) Code(c *codec.Coder) { c.Fixed(p[:]) }

// Proof returns the answer that the given holder owes.
func (r *ProveRequest) Proof(holder keys.Public, sealed []byte) Proof {
	h := sha256.New()
	h.Write(r.Nonce[:])
	h.Write(holder[:])
	h.Write(sealed)
	return Proof(h.Sum(nil))
}

// A PublishRequest gives a holder records. Done means that they are on disk.
type PublishRequest struct {
	Owner   keys.Public
	Records [][]byte
}

// Code implements codec.Value.
func (r *PublishRequest) Code(c *codec.Coder) {
	codeKey(&r.Owner, c)
	codeRecords(&r.Records, c)
}

// A RecordsRequest compares two ledgers.
type RecordsRequest struct {
	Owner keys.Public
	Have  []ledger.ID
}

// Code implements codec.Value.
func (r *RecordsRequest) Code(c *codec.Coder) {
	codeKey(&r.Owner, c)
	codec.List(c, &r.Have, ledger.MaxRecords, (*ledger.ID).Code)
}

// A RecordsReply has a page of the records that the asker lacks, and names
// those that the holder lacks.
type RecordsReply struct {
	Records [][]byte
	Want    []ledger.ID
}

// Code implements codec.Value.
func (r *RecordsReply) Code(c *codec.Coder) {
	codeRecords(&r.Records, c)
	codec.List(c, &r.Want, ledger.MaxRecords, (*ledger.ID).Code)
}

// A ReclaimRequest sets the space that a holder offers. Only its own key may send it.
type ReclaimRequest struct{ Offer int64 }

// Code implements codec.Value.
func (r *ReclaimRequest) Code(c *codec.Coder) { codec.Uint(c, &r.Offer, math.MaxInt64) }

// A Refusal is a holder's answer that a call failed. Any other error of a call
// means that no answer came.
type Refusal struct {
	Full   bool // for want of room
	Reason string
}

func (r *Refusal) Error() string { return r.Reason }

// Code implements codec.Value.
func (r *Refusal) Code(c *codec.Coder) {
	c.Bool(&r.Full)
	c.String(&r.Reason, maxReason)
}

const maxReason = 1 << 10

// Fullf returns the refusal of a pack for want of room.
func Fullf(format string, args ...any) error {
	return &Refusal{Full: true, Reason: fmt.Sprintf(format, args...)}
}

// IsFull reports whether err is such a refusal.
func IsFull(err error) bool {
	refusal, ok := errors.AsType[*Refusal](err)
	return ok && refusal.Full
}

// IsRefusal reports whether err is a holder's answer.
func IsRefusal(err error) bool {
	_, ok := errors.AsType[*Refusal](err)
	return ok
}

// BlamesCopy reports whether a read's error lies with the holder's copy, and not with the link.
func BlamesCopy(err error) bool { return IsRefusal(err) || errors.Is(err, pack.ErrWrongBytes) }
