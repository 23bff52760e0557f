// Checks a log's checkpoints and proofs with the packages behind Go's checksum database, which share no code with
// the ledger. It reads the JSON file that its argument names, and prints how many of each it accepted.
package main

import (
	"encoding/json"
	"fmt"
	"log"
	"os"
	"strconv"
	"strings"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"
)

type evidence struct {
	Key         string
	Entries     []string
	Notes       []string
	Inclusion   []proof
	Consistency []proof
}

// A proof leads from a position, or from an older size, to the root at Size.
type proof struct {
	From  int64
	Size  int64
	Proof []tlog.Hash
}

type tree []tlog.Hash

func (stored tree) ReadHashes(indexes []int64) ([]tlog.Hash, error) {
	hashes := make([]tlog.Hash, len(indexes))
	for i, index := range indexes {
		hashes[i] = stored[index]
	}
	return hashes, nil
}

func (stored tree) root(size int64) tlog.Hash {
	return must(tlog.TreeHash(size, stored))
}

func must[T any](value T, err error) T {
	check(err, "cannot go on")
	return value
}

func check(err error, what string) {
	if err != nil {
		log.Fatalf("%s: %v", what, err)
	}
}

func main() {
	var given evidence
	check(json.Unmarshal(must(os.ReadFile(os.Args[1])), &given), "evidence")

	var stored tree
	for position, entry := range given.Entries {
		stored = append(stored, must(tlog.StoredHashes(int64(position), []byte(entry), stored))...)
	}
	verifier := must(note.NewVerifier(given.Key))
	for _, text := range given.Notes {
		lines := strings.Split(must(note.Open([]byte(text), note.VerifierList(verifier))).Text, "\n")
		size := must(strconv.ParseInt(lines[1], 10, 64))
		if lines[0] != verifier.Name() || must(tlog.ParseHash(lines[2])) != stored.root(size) {
			log.Fatalf("the checkpoint of size %d is not of these entries", size)
		}
	}
	for _, p := range given.Inclusion {
		leaf := tlog.RecordHash([]byte(given.Entries[p.From]))
		check(tlog.CheckRecord(p.Proof, p.Size, stored.root(p.Size), p.From, leaf), fmt.Sprint("inclusion ", p))
	}
	for _, p := range given.Consistency {
		err := tlog.CheckTree(p.Proof, p.Size, stored.root(p.Size), p.From, stored.root(p.From))
		check(err, fmt.Sprint("consistency ", p))
	}
	fmt.Println(len(given.Notes), len(given.Inclusion), len(given.Consistency))
}
