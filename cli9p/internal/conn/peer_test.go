package conn

import (
	"context"
	"net"
	"testing"

	. "github.com/lbfs9p/lbfs/lbfsproto"
)

// A scripted server says what a test tells it to, under synctest.
type scripted struct {
	*Link
	t        *testing.T
	requests chan Arrival
}

// dialScripted answers each Tversion with the next of answers, and hangs up when they run out.
func dialScripted(t *testing.T, o Options, answers ...Message) (*Conn, *scripted, error) {
	near, far := net.Pipe()
	s := &scripted{NewLink(far, LinkOptions{}), t, make(chan Arrival, 1<<12)}
	t.Cleanup(func() { s.Close() })
	go func() {
		for {
			a, err := s.Receive()
			if err != nil {
				return
			}
			if _, ok := a.Message.(*Tversion); !ok {
				s.requests <- a
				continue
			}
			if len(answers) == 0 {
				s.Close()
				return
			}
			s.reply(a, answers[0])
			if r, ok := answers[0].(*Rversion); ok {
				s.SetMSize(r.MSize)
				if terms, ok := ParseTerms(r.Version); ok {
					_ = s.Extend(context.Background(), terms)
				}
			}
			answers = answers[1:]
		}
	}()
	c, err := New(context.Background(), near, o)
	return c, s, err
}

const extendedVersion = "9P2000.L.lbfs1"

func mustDialScripted(t *testing.T, version string) (*Conn, *scripted) {
	c, s, err := dialScripted(t, Options{}, &Rversion{MSize: MaxMSize, Version: version})
	if err != nil {
		t.Fatal(err)
	}
	return c, s
}

func (s *scripted) reply(to Arrival, m Message) {
	p, err := s.Pack(to.Tag, m)
	if err != nil {
		s.t.Error(err)
		return
	}
	s.Queue(to.Lane, p)
	s.Kick()
}

func (s *scripted) expect(want Message) Arrival {
	s.t.Helper()
	a := <-s.requests
	if Format(a.Message) != Format(want) {
		s.t.Fatalf("got %s, want %s", Format(a.Message), Format(want))
	}
	return a
}

type outcome struct {
	replies []Message
	err     error
}

func start(ctx context.Context, c *Conn, lane Lane, flight ...Message) <-chan outcome {
	done := make(chan outcome, 1)
	go func() {
		replies, err := c.Do(ctx, lane, flight...)
		done <- outcome{replies, err}
	}()
	return done
}
