//! Pairs of a key and a value, sorted on disk by an external merge sort. A key may repeat.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

/// How many entries are sorted in memory at a time: 4 MiB of them.
const RUN_LENGTH: u64 = 1 << 17;
const ENTRY_BYTES: u64 = 24;

type Entry = (u128, u64);

pub(crate) struct IndexBuilder {
    run: Vec<Entry>,
    /// The earlier runs, each sorted.
    runs: BufWriter<File>,
    length: u64,
}

pub(crate) struct Index {
    file: File,
    length: u64,
}

impl IndexBuilder {
    pub fn new() -> io::Result<Self> {
        Ok(Self { run: Vec::new(), runs: super::create()?, length: 0 })
    }

    pub fn insert(&mut self, key: impl Into<u128>, value: u64) -> io::Result<()> {
        self.run.push((key.into(), value));
        self.length += 1;
        if self.length.is_multiple_of(RUN_LENGTH) { self.end_run() } else { Ok(()) }
    }

    fn end_run(&mut self) -> io::Result<()> {
        self.run.sort_unstable();
        self.run.drain(..).try_for_each(|entry| write(&mut self.runs, entry))
    }

    pub fn finish(mut self) -> io::Result<Index> {
        self.end_run()?;
        let (file, length) = (self.runs.into_inner()?, self.length);
        let mut runs = Vec::from_iter((0..length).step_by(RUN_LENGTH as usize).map(|start| {
            entries(super::read_from(&file, start * ENTRY_BYTES), RUN_LENGTH.min(length - start))
        }));
        let (mut heads, mut merged) = (BinaryHeap::new(), super::create()?);
        for (number, run) in runs.iter_mut().enumerate() {
            heads.extend(run.next().transpose()?.map(|entry| Reverse((entry, number))));
        }
        while let Some(Reverse((entry, number))) = heads.pop() {
            write(&mut merged, entry)?;
            heads.extend(runs[number].next().transpose()?.map(|entry| Reverse((entry, number))));
        }
        Ok(Index { file: merged.into_inner()?, length })
    }
}

impl Index {
    pub fn len(&self) -> u64 {
        self.length
    }

    /// In order of key, and then of value.
    pub fn into_entries(mut self) -> io::Result<impl Iterator<Item = io::Result<Entry>>> {
        self.file.rewind()?;
        Ok(entries(BufReader::new(self.file), self.length))
    }

    /// The positions of the entries with this key.
    pub fn find(&self, key: u64) -> io::Result<Range<u64>> {
        Ok(self.count_below(key.into())?..self.count_below(u128::from(key) + 1)?)
    }

    /// The lowest value of this key.
    pub fn get(&self, key: impl Into<u128>) -> io::Result<Option<u64>> {
        let key = key.into();
        let position = self.count_below(key)?;
        let entry = (position < self.length).then(|| self.entry_at(position)).transpose()?;
        Ok(entry.filter(|(found, _)| *found == key).map(|(_, value)| value))
    }

    pub fn entry_at(&self, position: u64) -> io::Result<Entry> {
        let mut bytes = [0; ENTRY_BYTES as usize];
        self.file.read_exact_at(&mut bytes, position * ENTRY_BYTES)?;
        read(&mut &bytes[..])
    }

    fn count_below(&self, key: u128) -> io::Result<u64> {
        let (mut low, mut high) = (0, self.length);
        while low < high {
            let middle = low.midpoint(high);
            if self.entry_at(middle)?.0 < key { low = middle + 1 } else { high = middle }
        }
        Ok(low)
    }
}

fn write(file: &mut impl Write, (key, value): Entry) -> io::Result<()> {
    file.write_all(&key.to_le_bytes())?;
    file.write_all(&value.to_le_bytes())
}

fn read(file: &mut impl Read) -> io::Result<Entry> {
    let (mut key, mut value) = ([0; 16], [0; 8]);
    file.read_exact(&mut key)?;
    file.read_exact(&mut value)?;
    Ok((u128::from_le_bytes(key), u64::from_le_bytes(value)))
}

fn entries(mut file: impl Read, count: u64) -> impl Iterator<Item = io::Result<Entry>> {
    (0..count).map(move |_| read(&mut file))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_are_sorted_and_found_across_runs() {
        for length in [0, 1, RUN_LENGTH, 2 * RUN_LENGTH + 7] {
            let mut pairs =
                Vec::from_iter((0..length).map(|value| (u128::from(value * 7_919 % 1_000 * 2), value)));
            let mut builder = IndexBuilder::new().unwrap();
            pairs.iter().for_each(|(key, value)| builder.insert(*key, *value).unwrap());
            let index = builder.finish().unwrap();
            pairs.sort_unstable();

            for key in [0, 1, 500, 1_998, u64::MAX] {
                let expected = Vec::from_iter(pairs.iter().copied().filter(|pair| pair.0 == key.into()));
                let found = index.find(key).unwrap().map(|position| index.entry_at(position).unwrap());
                assert!(found.eq(expected.iter().copied()), "{key} among {length}");
                assert_eq!(index.get(key).unwrap(), expected.first().map(|pair| pair.1));
            }
            assert!(index.into_entries().unwrap().map(Result::unwrap).eq(pairs), "{length}");
        }
    }
}
