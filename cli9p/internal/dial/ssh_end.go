package dial

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/lbfs9p/lbfs/lbfsproto"
)

// A loginRefusal means that ssh reached a host, and did not get in. Hosts
// count these, and ban an address that has too many.
type loginRefusal struct {
	host          string
	said          string
	wrongPassword bool // a password was sent
}

func (r *loginRefusal) Error() string {
	return fmt.Sprintf("%s; check that ssh alone can log in to %s", r.said, r.host)
}

func isLoginRefusal(err error) bool {
	_, ok := errors.AsType[*loginRefusal](err)
	return ok
}

// What ssh says. With a jump host, these are not its last words.
var (
	refusedWords = regexp.MustCompile(`Permission denied \(|Permission denied, please|Too many authentication failures|Host key verification failed`)
	misusedWords = regexp.MustCompile(`invalid characters|bad configuration|Can't open user config file|Bad owner or permissions`)
)

// An sshEnd is how an ssh exited before the server's verdict.
type sshEnd struct {
	addr     lbfsproto.Addr
	status   int // negative after a signal
	messages *heldMessages
	noise    string // its standard output
	prompted bool   // it asked for something while unattended
}

func (e sshEnd) explain() error {
	const sshFailed, notExecutable, notFound = 255, 126, 127
	const sshpassWrongPassword = 5
	host := e.addr.Host
	all := e.messages.text()
	refusal := lineWith(refusedWords, all)
	said := cmp.Or(e.messages.takeLast(), fmt.Sprintf("exit status %d", e.status))
	switch {
	case e.status == notFound || e.status == notExecutable || strings.Contains(strings.ToLower(said), "command not found"):
		return permanentf("lbfs cannot be run on %s (%s); install it there with `lbfs install %s`, or set $LBFS_REMOTE to its path",
			host, said, login(e.addr))
	case refusal != "" && (e.status == sshFailed || e.status == sshpassWrongPassword):
		wrong := e.prompted || strings.Contains(all, "please try again")
		return permanentError{&loginRefusal{host: host, said: strings.TrimSuffix(refusal, "."), wrongPassword: wrong}}
	case e.prompted && (e.status == sshFailed || e.status < 0):
		return permanentError{&loginRefusal{host: host, said: "ssh asks for a password or a confirmation, and nobody is there to answer"}}
	case e.status == sshFailed || e.status < 0:
		err := fmt.Errorf("%s; check that ssh alone can log in to %s", strings.TrimSuffix(said, "."), host)
		if misusedWords.MatchString(all) {
			return permanentError{err}
		}
		return err
	case e.noise != "":
		return permanentf("lbfs did not start (%s); there was only %s", said, loginNoise(e.addr, e.noise))
	}
	return permanentf("lbfs on %s ended without serving (%s); check that `lbfs version` runs there over ssh, and is this release", host, said)
}

// lineWith returns the last line of text that matches, or "".
func lineWith(pattern *regexp.Regexp, text string) (found string) {
	for line := range strings.Lines(text) {
		if pattern.MatchString(line) {
			found = withoutControls(line)
		}
	}
	return found
}

func loginNoise(a lbfsproto.Addr, noise string) string {
	return fmt.Sprintf("output from a login script on %s (%.60q); make it print only in interactive shells", a.Host, strings.TrimSpace(noise))
}
