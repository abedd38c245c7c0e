package files

import (
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"strings"
)

const (
	tempPrefix = ".lbfs-"
	tempSuffix = ".part"
)

// PartialName returns the name under which a download of name can be taken up again.
func PartialName(name string) string {
	sum := sha256.Sum256([]byte(name))
	return fmt.Sprintf("%s%x%s", tempPrefix, sum[:8], tempSuffix)
}

// TempName returns a name that nothing has, for a file that is about to replace another.
func TempName() string { return PartialName(rand.Text()) }

// TempNameWith returns such a name for a word that nobody else will choose.
func TempNameWith(word string) string { return tempPrefix + word + tempSuffix }

// IsTempName reports whether name has the form of those.
func IsTempName(name string) bool {
	return strings.HasPrefix(name, tempPrefix) && strings.HasSuffix(name, tempSuffix)
}
