package dial

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// rests are the pauses after each login that is refused; the last repeats. They
// stay below fail2ban's default, which is five failures in ten minutes.
var rests = []time.Duration{15 * time.Second, time.Minute, 3 * time.Minute, 15 * time.Minute}

// A Redial is what the attempts to replace one lost connection have learned.
// They are made one at a time.
type Redial struct {
	Limit time.Duration // for an attempt that waits for no person

	refusal   error // the latest from a host that ssh could not log in to
	refusals  int
	restUntil time.Time
	gaveUp    bool // a stored password was wrong, and is not sent again
	userDue   bool // the user has not been refused since ssh alone was
}

// ssh logs in without prompts if that can be done. Only then does it turn to
// the user, if one is there.
func (r *Redial) ssh(ctx context.Context, c sshCommand) (*process, error) {
	p, err := r.unattended(ctx, c)
	if err == nil || !r.userDue || !userIsWaiting() {
		return p, err
	}
	p, err = c.run(ctx, manner{unshared: c.openSSH})
	if isLoginRefusal(err) {
		r.userDue = false
		r.rest()
	}
	return p, err
}

func (r *Redial) unattended(ctx context.Context, c sshCommand) (*process, error) {
	ctx, cancel := context.WithTimeout(ctx, r.Limit)
	defer cancel()
	if r.gaveUp || time.Now().Before(r.restUntil) {
		// The user may have logged in since, and joining that is no login.
		if c.openSSH && c.master(ctx) == masterRunning {
			if p, err := c.run(ctx, manner{unattended: true}); err == nil {
				return p, nil
			}
		}
		return nil, r.refusal
	}
	p, err := c.runPastDeadMaster(ctx, manner{unattended: true})
	refusal, refused := errors.AsType[*loginRefusal](err)
	if !refused {
		return p, err
	}
	r.refusal = permanentError{loginLost{refusal}}
	r.gaveUp = refusal.wrongPassword
	r.userDue = !r.gaveUp
	r.rest()
	return nil, r.refusal
}

func (r *Redial) rest() {
	r.restUntil = time.Now().Add(rests[min(r.refusals, len(rests)-1)])
	r.refusals++
}

// loginLost is a refusal in the words for one who was logged in before.
type loginLost struct{ *loginRefusal }

func (e loginLost) Unwrap() error { return e.loginRefusal }

func (e loginLost) Error() string {
	return fmt.Sprintf("cannot log in again (%s); no password is tried in the background, so "+
		"unmount and mount again to log in, or let ssh in with a key (ssh-copy-id %s)", e.said, e.host)
}
