//go:build linux

package reach

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// sshOptions returns options that do what the desk's configuration does.
func (d *desk) sshOptions() string {
	_, port, _ := net.SplitHostPort(d.link.Addr)
	return fmt.Sprintf("port=%s,HostKeyAlias=testhost,IdentityFile=%s/id,UserKnownHostsFile=%[2]s/known_hosts", port, filepath.Dir(d.config))
}

// withHelper installs lbfs as mount(8)'s helper, and returns a root without an environment.
func (d *desk) withHelper() *rig.Rig {
	upper := d.root.Mkdir("sbin")
	for _, name := range []string{"mount.fuse.lbfs", "mount.lbfs"} {
		if err := os.Symlink(d.Bin, upper+"/"+name); err != nil {
			d.t.Fatal(err)
		}
	}
	d.root.Must("sh", "-euc", `cp -sn /sbin/* "$0"; mount -t overlay -o "lowerdir=$0:/sbin/" sbin /sbin/`, upper)
	bare := *d.root
	bare.Env = []string{}
	return &bare
}

func TestFstabLinesWorkWithoutAnEnvironment(t *testing.T) {
	for name, line := range map[string]string{
		"the manual's": "tester@127.0.0.1:work MNT fuse.lbfs _netdev,nofail,allow_other,cache_size=50G,OURS 0 0",
		"sshfs's": "tester@127.0.0.1:work MNT fuse.lbfs noauto,x-systemd.automount,_netdev,users,idmap=user,allow_other,default_permissions," +
			"reconnect,ServerAliveInterval=15,ServerAliveCountMax=3,cache=yes,kernel_cache,Compression=no,delay_connect,OURS 0 0",
		"older": `sshfs#tester@127.0.0.1:work MNT lbfs defaults,allow_other,ssh_command=ssh\040-4,Ciphers=aes128-ctr\,aes256-ctr,OURS 0 0`,
	} {
		t.Run(name, func(t *testing.T) {
			d := newDesk(t)
			root := d.withHelper()
			ours := "cache=" + d.root.Mkdir("cache") + "," + d.sshOptions()
			rig.WriteFile(t, root.Home+"/fstab", strings.NewReplacer("MNT", d.mnt, "OURS", ours).Replace(line)+"\n")
			root.Must("mount", "-T", "fstab", d.mnt)
			defer d.root.Run("umount", d.mnt)
			d.link.Cut()
			d.root.Must("sh", "-c", `printf second >"$0/f"`, d.mnt)
			wantText(t, d.server.Home+"/work/f", "second")
			wantText(t, d.server.Home+"/work/f", d.Must("cat", d.mnt+"/f"))
		})
	}
}

func TestCommandsFindSSHWithoutAPath(t *testing.T) {
	client, server, _ := sshEnds(t, "sh")
	plant(t, server, "work/f", "found")
	wantRead(t, client.With("PATH="), "testhost:work", "f", "found")
}

func TestMountTakesSSHFSsCommandLine(t *testing.T) {
	d := newDesk(t)
	_, port, _ := net.SplitHostPort(d.sshd.Addr)
	d.Rig = d.With("LBFS_SSH=")
	mount := d.Start(d.Bin, "mount", "testhost:work", d.mnt, "-f", "-s", "-d", "-C", "-F", d.config, "-p", port,
		"-oProxyJump=gate,reconnect", "-o", "ro,dir_cache=no")
	mount.WaitLog("msg=mounted")
	wantWords(t, mount.Log(), "ignoring the option dir_cache", "ignoring -s", "Tversion")
	wantWords(t, d.sh(`cat "$1/f"; touch "$1/g" 2>&1 || true`), "first", "Read-only")
	if n := d.link.Counts().Conns; n != 1 {
		t.Errorf("%d connections went to the jump host", n)
	}
	mount.Stop()
}

func TestWrongMountOptionsAreNamed(t *testing.T) {
	d := newDesk(t)
	for args, want := range map[string]string{
		"-o bogus":                       `unknown mount option "bogus"`,
		"-o IdentifyFile=key":            `unknown mount option "IdentifyFile=key"`,
		"-o StrictHostKeyChecking=maybe": "ssh refuses StrictHostKeyChecking=maybe",
		"-o cache_size=much":             "cache-size",
		"-o aname":                       "needs a value",
		"-o password_stdin":              "use a key",
		"-o umask=9":                     "octal",
		"-o uid=no-such-user":            "no-such-user",
		"-o idmap=file":                  "uidfile",
		"-o idmap=all":                   "none, user or file",
		"-p 70000":                       "70000",
		"-F absent":                      "absent",
		"-f --daemon":                    "contradict",
	} {
		wantError(t, d.Try(append([]string{"mount", "testhost:work", d.mnt}, strings.Fields(args)...)...), exitUsage, want)
	}
	wantError(t, d.Try("mount", "-p", "22", "./socket", d.mnt), exitUsage, "not an ssh address")
	if n := d.link.Counts().Conns; n != 0 {
		t.Errorf("ssh connected %d times", n)
	}
}

func TestServersBehindTwoPortsDoNotShareACache(t *testing.T) {
	d := newDesk(t)
	caches := map[string]bool{}
	for _, addr := range []string{d.link.Addr, d.sshd.Addr} {
		_, port, _ := net.SplitHostPort(addr)
		d.mountDaemon("-p", port)
		caches[d.status().Dir] = true
		d.Run("umount", d.mnt)
	}
	if len(caches) != 2 {
		t.Errorf("the caches are %v", caches)
	}
}
