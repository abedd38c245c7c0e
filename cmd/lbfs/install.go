package main

import (
	"bufio"
	"bytes"
	"context"
	"crypto/sha256"
	"debug/buildinfo"
	"fmt"
	"io"
	"iter"
	"os"
	"strings"

	"github.com/klauspost/compress/gzip"
	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/cmd/lbfs/internal/sshcmd"
	"github.com/lbfs9p/lbfs/lbfsproto"
)

func init() { register(newInstallCommand) }

func newInstallCommand(*globals) *cobra.Command {
	var config string
	var port uint16
	var options []string
	cmd := &cobra.Command{
		Use:   "install [flags] [USER@]HOST [BINARY]",
		Short: "Copy lbfs into your home on a host, over ssh",
		Long: `Install copies this program, or BINARY, to ~/.local/bin/lbfs on HOST, where mount
and the other commands find it. It logs in once, and needs no root.

The copy replaces an older one only after it has arrived whole and has been seen
to run. For a host with another architecture, name a build for that, such as
one made with GOOS=linux GOARCH=arm64 go build ./cmd/lbfs.`,
		Example: `  lbfs install me@host
  lbfs install -p 2222 pi@raspberry lbfs-linux-arm64`,
		Args: operands(1, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			binary := ""
			if len(args) > 1 {
				binary = args[1]
			}
			if port != 0 {
				options = append(options, fmt.Sprint("Port=", port))
			}
			ssh, err := sshcmd.Parse(os.Getenv(sshcmd.Variable))
			if err != nil {
				return withExit(exitUsage, err)
			}
			login, err := parseLogin(args[0])
			if err != nil {
				return withExit(exitUsage, err)
			}
			b, err := readBuild(binary)
			if err != nil {
				return err
			}
			return b.install(cmd.Context(), ssh.With(config, options), login, cmd.OutOrStdout(), cmd.ErrOrStderr())
		},
	}
	f := cmd.Flags()
	f.Uint16VarP(&port, "port", "p", 0, "ssh's `port`")
	f.StringVarP(&config, "config", "F", "", "ssh's configuration `file`")
	f.StringArrayVarP(&options, "option", "o", nil, "one of ssh's options, as `Name=value`; may be repeated")
	return cmd
}

// parseLogin takes [user@]host, or an ssh address whose folder does not matter.
func parseLogin(text string) (string, error) {
	a, err := lbfsproto.ParseAddr(text)
	if err != nil || a.Net != lbfsproto.NetSSH {
		a, err = lbfsproto.ParseAddr(text + ":")
	}
	if err != nil || a.Net != lbfsproto.NetSSH || a.Path != "" && !strings.HasSuffix(text, a.Path) {
		return "", fmt.Errorf("%q is not a host for ssh; write [user@]host, and give a port with -p", text)
	}
	return sshLogin(a), nil
}

// sshLogin returns an address's user and host as ssh takes them.
func sshLogin(a lbfsproto.Addr) string {
	if a.User == "" {
		return a.Host
	}
	return a.User + "@" + a.Host
}

// A build is an lbfs binary for Linux.
type build struct {
	data []byte
	arch string // as Go names it
}

// readBuild reads a binary, or with no name this program.
func readBuild(file string) (build, error) {
	var err error
	if file == "" {
		file, err = os.Executable()
	}
	var b build
	if err == nil {
		b.data, err = os.ReadFile(file)
	}
	if err != nil {
		return b, err
	}
	info, err := buildinfo.Read(bytes.NewReader(b.data))
	if err != nil || !strings.HasSuffix(info.Path, "/cmd/lbfs") {
		return b, fmt.Errorf("%s is not a build of lbfs", file)
	}
	settings := map[string]string{}
	for _, s := range info.Settings {
		settings[s.Key] = s.Value
	}
	if settings["GOOS"] != "linux" {
		return b, fmt.Errorf("%s is built for %s, and a server runs only on Linux; name a build for Linux after the host", file, settings["GOOS"])
	}
	b.arch = settings["GOARCH"]
	return b, nil
}

// goArchs gives Go's name for what uname -m prints, where the two differ.
var goArchs = map[string]string{
	"x86_64": "amd64", "aarch64": "arm64", "i686": "386", "i386": "386", "armv6l": "arm", "armv7l": "arm", "armv8l": "arm",
	"loongarch64": "loong64",
}

// installScript runs on the host, with the size and the SHA-256 as its
// arguments, and speaks in lines that start with "lbfs-install". It has no
// newline, quote, backslash or exclamation mark, so that any login shell can
// pass it to sh in single quotes.
var installScript = strings.Join([]string{
	`say() { echo; echo lbfs-install "$@"; }`,
	`say host $(uname -sm)`,
	`read answer && [ "$answer" = go ] || exit 1`,
	`dir=$HOME/.local/bin`,
	`new=$dir/.lbfs.$$`,
	`clean() { rm -f "$new"; }`,
	`fail() { clean; say failed "$@"; exit 1; }`,
	`trap "clean; exit 1" HUP INT PIPE TERM`,
	`mkdir -p "$dir" && gzip -dc >"$new" && chmod 755 "$new" || fail cannot write the copy in "$dir"`,
	`[ $(wc -c <"$new") = $1 ] || fail the copy is incomplete`,
	`if command -v sha256sum >/dev/null; then [ "$(sha256sum <"$new")" = "$2  -" ] || fail the copy is damaged; fi`,
	`version=$("$new" version) || fail the copy does not run there`,
	`[ -d "$dir/lbfs" ] && fail "$dir/lbfs" is a folder`,
	`sync "$new" 2>/dev/null`,
	`mv -f "$new" "$dir/lbfs" || fail cannot replace "$dir/lbfs"`,
	`found=$(command -v lbfs) && { [ "$found" -ef "$dir/lbfs" ] || say hidden "$found"; }`,
	`say installed "$dir/lbfs: $version"`,
}, "; ")

func (b build) install(ctx context.Context, ssh sshcmd.Command, login string, stdout, stderr io.Writer) error {
	cmd := ssh.Run(ctx, login, fmt.Sprintf("sh -c '%s' sh %d %x", installScript, len(b.data), sha256.Sum256(b.data)))
	cmd.Stderr = stderr
	in, err := cmd.StdinPipe()
	if err != nil {
		return err
	}
	out, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return withExit(exitUnreachable, fmt.Errorf("cannot run %q; install OpenSSH, or name an ssh command in $LBFS_SSH", ssh[0]))
	}
	var failure error
	reached := false
	installed := false
	for word, rest := range scriptLines(out) {
		switch word {
		case "host":
			reached = true
			failure = b.fits(login, rest)
			if failure == nil {
				b.send(in)
			}
			in.Close()
		case "failed":
			failure = fmt.Errorf("on %s, %s; nothing has changed", login, rest)
		case "hidden":
			fmt.Fprintf(stderr, "lbfs: %s comes first in the host's PATH; to use the copy, set LBFS_REMOTE=.local/bin/lbfs\n", oneLine(rest))
		case "installed":
			installed = true
			fmt.Fprintf(stdout, "%s:%s\n", login, oneLine(rest))
		}
	}
	_ = cmd.Wait() // its state is in the errors below
	switch {
	case installed:
		return nil
	case failure != nil:
		return failure
	case !reached:
		return withExit(exitUnreachable, fmt.Errorf("no shell was reached on %s (%v); check that ssh alone can log in and run a command", login, cmd.ProcessState))
	}
	return withExit(exitUnreachable, fmt.Errorf("the connection to %s ended before lbfs was installed (%v)", login, cmd.ProcessState))
}

// fits checks the build against a host's uname -sm.
func (b build) fits(login, uname string) error {
	system, machine, _ := strings.Cut(uname, " ")
	arch := machine
	if name, ok := goArchs[machine]; ok {
		arch = name
	}
	switch {
	case system != "Linux":
		return fmt.Errorf("%s runs %s, and a server runs only on Linux", login, system)
	case arch == b.arch, arch == "amd64" && b.arch == "386", arch == "arm64" && b.arch == "arm", strings.HasPrefix(b.arch, arch):
		return nil
	}
	return fmt.Errorf("%s is %s (%s) and the binary is for %s; name a build for it: lbfs install %[1]s lbfs-linux-%[3]s", login, machine, arch, b.arch)
}

// send writes the answer and the binary. If that fails, the script or ssh says why.
func (b build) send(w io.Writer) {
	_, _ = io.WriteString(w, "go\n")
	buffered := bufio.NewWriterSize(w, 64<<10) // or ssh makes a packet of each few hundred bytes
	packer := gzip.NewWriter(buffered)
	_, _ = packer.Write(b.data)
	_ = packer.Close()
	_ = buffered.Flush()
}

// scriptLines yields the first word and the rest of what installScript says,
// and skips the output of login scripts.
func scriptLines(r io.Reader) iter.Seq2[string, string] {
	return func(yield func(word, rest string) bool) {
		for lines := bufio.NewScanner(r); lines.Scan(); {
			said, ours := strings.CutPrefix(lines.Text(), "lbfs-install ")
			word, rest, _ := strings.Cut(said, " ")
			if ours && !yield(word, rest) {
				return
			}
		}
	}
}
