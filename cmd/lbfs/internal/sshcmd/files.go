package sshcmd

import (
	"context"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"slices"
	"strings"
)

// Of ssh's flags that take a value: those where it is a file, and the others but -o.
const (
	fileFlags  = "EFISi"
	otherFlags = "BDJLOPQRWbcelmpw"
)

// fileOptions are ssh's options whose values are files, in lower case.
var fileOptions = []string{
	"certificatefile", "controlpath", "globalknownhostsfile", "identityagent", "identityfile",
	"pkcs11provider", "revokedhostkeys", "userknownhostsfile",
}

// Absolute returns c with full paths, so that it means the same in any
// working folder and with any $PATH.
func (c Command) Absolute() Command {
	c = slices.Clone(c)
	if program, err := exec.LookPath(c[0]); err == nil {
		c[0] = absolute(program)
	}
	for i := 1; i < len(c); i++ {
		flag, value := cutFlag(c[i])
		if flag == 0 {
			if c[i] != "ssh" { // as in "sshpass -f FILE ssh", or "sh SCRIPT"
				c[i] = absoluteIfPresent(c[i])
			}
			continue
		}
		if value == "" && i+1 < len(c) {
			i++
			value = c[i]
		}
		prefix := strings.TrimSuffix(c[i], value)
		switch {
		case flag == 'o':
			c[i] = prefix + absoluteOption(value)
		case strings.IndexByte(fileFlags, flag) >= 0:
			c[i] = prefix + absoluteFile(value)
		}
	}
	return c
}

// cutFlag finds the flag that takes a value in a word such as -Cikey, and
// returns it with what follows it. It returns 0 if there is none.
func cutFlag(word string) (flag byte, value string) {
	i := strings.IndexAny(word, fileFlags+otherFlags+"o")
	if i < 0 || !strings.HasPrefix(word, "-") || strings.HasPrefix(word, "--") {
		return 0, ""
	}
	return word[i], word[i+1:]
}

// absoluteOption takes an option of ssh's, whose value may be quoted or be several files.
func absoluteOption(option string) string {
	i := strings.IndexAny(option, "= ")
	if i < 0 {
		return option
	}
	name := option[:i]
	value := strings.TrimLeft(option[i:], "= ")
	if strings.EqualFold(name, "ProxyCommand") {
		program, args, _ := strings.Cut(value, " ")
		if full := absoluteIfPresent(program); full != program && strings.Contains(program, "/") {
			return name + "=" + Command{full}.String() + " " + args
		}
	}
	files, err := Parse(value)
	if err != nil || value == "" || !slices.Contains(fileOptions, strings.ToLower(name)) {
		return option
	}
	for i, file := range files {
		files[i] = `"` + absoluteFile(file) + `"`
	}
	return name + "=" + strings.Join(files, " ")
}

// absoluteFile leaves alone what ssh itself expands, and the words that name no file.
func absoluteFile(file string) string {
	if file == "" || file == "none" || file == "SSH_AUTH_SOCK" || strings.ContainsAny(file[:1], "~$") || strings.HasPrefix(file, "%d") {
		return file
	}
	return absolute(file)
}

func absoluteIfPresent(word string) string {
	if info, err := os.Stat(word); err == nil && info.Mode().IsRegular() {
		return absolute(word)
	}
	return word
}

// absolute does not clean the path, as ".." after a symbolic link is not its parent.
func absolute(file string) string {
	dir, err := os.Getwd()
	if err != nil || filepath.IsAbs(file) {
		return file
	}
	return dir + string(filepath.Separator) + strings.TrimPrefix(file, "./")
}

// Files returns the existing files that an absolute command uses to log in, as far as can be told.
func (c Command) Files(ctx context.Context, login string) []string {
	var files []string
	hasConfig := false
	for _, word := range c {
		flag, value := cutFlag(word)
		hasConfig = hasConfig || flag == 'F'
		files = append(files, word, value)
	}
	if !hasConfig {
		files = append(files, "~/.ssh/config")
	}
	files = append(files, c.configuredFiles(ctx, login)...)
	files = append(files, os.Getenv("SSH_AUTH_SOCK"))

	var existing []string
	account, accountErr := user.Current() // ssh pays no heed to $HOME
	for _, file := range files {
		if rest, ok := strings.CutPrefix(file, "~/"); ok && accountErr == nil {
			file = filepath.Join(account.HomeDir, rest)
		}
		if _, err := os.Stat(file); err == nil && filepath.IsAbs(file) {
			existing = append(existing, file)
		}
	}
	return existing
}

// configuredFiles asks ssh which files its configuration names for a host.
func (c Command) configuredFiles(ctx context.Context, login string) []string {
	if !c.isOpenSSH() {
		return nil
	}
	settings, _ := exec.CommandContext(ctx, c[0], slices.Concat(c[1:], []string{"-G", "--", login})...).Output() // connecting will say what is wrong
	var files []string
	for line := range strings.Lines(string(settings)) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), " ")
		if slices.Contains(fileOptions, name) { // the value is one file with spaces, or several
			files = append(append(files, value), strings.Fields(value)...)
		}
	}
	return files
}
