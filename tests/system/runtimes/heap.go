// Fills the Go heap, waits for a line, and prints a digest of the heap. Then it gives the memory
// back, which Go does without libc, and counts the bytes of new memory that are not zero.
package main

// static int through_c(void) { return 1; }
import "C"

import (
	"bytes"
	"fmt"
	"hash/crc32"
	"os"
	"runtime/debug"
)

func main() {
	Run()
}

//export Run
func Run() {
	rows := make([][]byte, 2000)
	for id := range rows {
		rows[id] = bytes.Repeat([]byte(fmt.Sprintf("row %5d ", id)), 5000)
	}
	fmt.Println("ready")
	os.Stdin.Read(make([]byte, 1))

	digest := crc32.NewIEEE()
	for _, row := range rows[:len(rows)/2] {
		digest.Write(row)
	}
	rows = nil
	debug.FreeOSMemory()
	fresh := make([]byte, 64<<20)
	fmt.Println(digest.Sum32(), len(fresh)-bytes.Count(fresh, []byte{0}), C.through_c())
}
