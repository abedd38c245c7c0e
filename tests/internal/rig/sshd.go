package rig

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
)

// An SSHD is a private OpenSSH server on loopback, with scratch keys. It runs
// as the Rig's user, whom it knows by SSHUser, with the Rig's home and binary.
// nss_wrapper makes up that account, so the machine's own stay untouched.
type SSHD struct {
	*Process
	Addr string // host:port

	rig *Rig
	dir string
}

// The names under which clients reach an SSHD.
const (
	SSHUser = "tester"
	SSHHost = "testhost"
)

// SSHPassword is the user's, where [Rig.SSHDWithPassword] allows one.
const (
	SSHPassword     = "open sesame"
	sshPasswordHash = "$6$lbfs$zzTmODbrfdoEts0ZtnPJeRwtjhVbGR3vfl8zm3XFD19PWKtxH7bZHnoWnBffg8gHZPu03RzrNazotLIhIYhQU0" // openssl passwd -6
)

const sshdConfig = `ListenAddress %[2]s
HostKey %[1]s/host
AuthorizedKeysFile %[1]s/id.pub
PidFile none
StrictModes no
UsePAM no
PasswordAuthentication no
KbdInteractiveAuthentication no
MaxStartups 100
Subsystem sftp internal-sftp
SetEnv "PATH=%[3]s:/usr/bin:/bin" "%[4]s"
`

const sshConfig = `Host *
HostName %[2]s
Port %[3]s
User ` + SSHUser + `
HostKeyAlias ` + SSHHost + `
IdentityFile %[1]s/id
IdentitiesOnly yes
IdentityAgent none
UserKnownHostsFile %[1]s/known_hosts
GlobalKnownHostsFile /dev/null
StrictHostKeyChecking yes
`

// SSHD starts an ssh server whose user has /bin/sh.
func (r *Rig) SSHD() *SSHD {
	r.t.Helper()
	return r.SSHDWithShell("sh")
}

// SSHDWithShell starts an ssh server whose user has the named login shell.
// Servers that the user's lbfs starts on demand are ended with the test.
func (r *Rig) SSHDWithShell(shell string) *SSHD {
	r.t.Helper()
	return r.startSSHD(shell, "")
}

// SSHDWithPassword starts an ssh server that takes SSHPassword, and no key.
func (r *Rig) SSHDWithPassword() *SSHD {
	r.t.Helper()
	return r.startSSHD("sh", "PasswordAuthentication yes\nPubkeyAuthentication no\n")
}

// startSSHD takes settings that win over the usual ones.
func (r *Rig) startSSHD(shell, settings string) *SSHD {
	r.t.Helper()
	Need(r.t, "sshd", "ssh", "ssh-keygen", shell)
	r = r.withAccount(shell)
	dir := r.Mkdir("sshd")
	s := &SSHD{Addr: FreeAddr(r.t), rig: r, dir: dir}
	for _, key := range []string{"host", "id"} {
		r.Must("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-C", "", "-f", dir+"/"+key)
	}
	if r.UID == 0 { // then sshd separates privileges
		check(r.t, os.MkdirAll("/run/sshd", 0o755))
	}
	WriteFile(r.t, dir+"/config", settings+fmt.Sprintf(sshdConfig, dir, s.Addr, filepath.Dir(r.Bin), r.raceEnv()))
	r.Own(dir)
	r.t.Cleanup(s.endOnDemand)
	s.Process = r.Start("sshd", "-D", "-e", "-f", dir+"/config")
	s.WaitLog("Server listening")
	return s
}

// withAccount returns a copy of r whose programs find its user as SSHUser.
func (r *Rig) withAccount(shell string) *Rig {
	r.t.Helper()
	wrapper, _ := filepath.Glob("/usr/lib*/libnss_wrapper.so")
	multiarch, _ := filepath.Glob("/usr/lib/*/libnss_wrapper.so")
	if wrapper = append(wrapper, multiarch...); len(wrapper) == 0 {
		Skip(r.t, "needs nss_wrapper (Debian's libnss-wrapper)")
	}
	shell, _ = lookPath(shell)
	gid := r.UID
	if r.UID == os.Getuid() {
		gid = os.Getgid()
	}
	dir := r.Mkdir("account")
	WriteFile(r.t, dir+"/passwd", fmt.Sprintf("%s:%s:%d:%d::%s:%s\nsshd:x:%d:%[7]d::/run/sshd:/bin/false\n",
		SSHUser, sshPasswordHash, r.UID, gid, r.Home, shell, Nobody))
	WriteFile(r.t, dir+"/group", fmt.Sprintf("%s:x:%d:\n", SSHUser, gid))
	r.Own(dir)
	return r.With("LD_PRELOAD="+wrapper[0], "NSS_WRAPPER_PASSWD="+dir+"/passwd", "NSS_WRAPPER_GROUP="+dir+"/group")
}

// SetPassphrase locks the key that later clients get.
func (s *SSHD) SetPassphrase(passphrase string) {
	s.t.Helper()
	s.rig.Must("ssh-keygen", "-q", "-p", "-P", "", "-N", passphrase, "-f", s.dir+"/id")
}

// RevokeKey makes the server refuse its clients' key, until restore is called.
func (s *SSHD) RevokeKey() (restore func()) {
	s.t.Helper()
	check(s.t, os.Rename(s.dir+"/id.pub", s.dir+"/revoked"))
	return func() { check(s.t, os.Rename(s.dir+"/revoked", s.dir+"/id.pub")) }
}

// Config writes an ssh configuration for a client's user, for ssh -F. With it,
// every host name leads to addr: the server's own, or that of a Link to it.
func (s *SSHD) Config(client *Rig, addr string) string {
	s.t.Helper()
	host, port, err := net.SplitHostPort(addr)
	check(s.t, err)
	dir := client.Mkdir("ssh")
	check(s.t, os.WriteFile(dir+"/id", ReadFile(s.t, s.dir+"/id"), 0o600))
	WriteFile(s.t, dir+"/known_hosts", SSHHost+" "+string(ReadFile(s.t, s.dir+"/host.pub")))
	WriteFile(s.t, dir+"/config", fmt.Sprintf(sshConfig, dir, host, port))
	client.Own(dir)
	return dir + "/config"
}

// Client returns a copy of client whose lbfs reaches this server through addr.
// Its uid must have an account, as our own and Nobody do.
func (s *SSHD) Client(client *Rig, addr string) *Rig {
	s.t.Helper()
	return client.With("LBFS_SSH=ssh -F " + s.Config(client, addr))
}

// OnDemand returns the ids of the running servers that ssh sessions have started.
func (s *SSHD) OnDemand() []int {
	var pids []int
	files, _ := filepath.Glob("/proc/[0-9]*/cmdline")
	for _, file := range files {
		text, _ := os.ReadFile(file)
		// The binary's path and the home are this Rig's alone.
		if args := string(text); strings.HasPrefix(args, s.rig.Bin+"\x00serve\x00--idle") && strings.Contains(args, s.rig.Home) {
			pid, _ := strconv.Atoi(filepath.Base(filepath.Dir(file)))
			pids = append(pids, pid)
		}
	}
	return pids
}

func (s *SSHD) endOnDemand() {
	for _, pid := range s.OnDemand() {
		_ = syscall.Kill(pid, syscall.SIGKILL)
	}
	Eventually(s.rig.t, "the on-demand servers to end", func() bool { return len(s.OnDemand()) == 0 })
}
