// Prints the numbers of Go's generators after a snapshot, for integration/tests/compat/twins.rs.
package main

import (
	secure "crypto/rand"
	"fmt"
	"log"
	"math/rand/v2"
	"os"
	"time"
)

func numbers() string {
	return fmt.Sprintf("crypto/rand\t%s\nmath/rand/v2\t%d\n", secure.Text(), rand.Uint64())
}

func main() {
	numbers()
	start, err := os.ReadFile("/dev/checkpoint")
	if err == nil {
		err = os.WriteFile("/tmp/new", []byte("start\t"+string(start)+numbers()), 0o644)
	}
	if err == nil {
		err = os.Rename("/tmp/new", "/tmp/numbers")
	}
	if err != nil {
		log.Fatal(err)
	}
	time.Sleep(time.Hour)
}
