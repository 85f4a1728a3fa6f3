//! Sorting keys, with what belongs to each, in bounded memory.
//!
//! A full buffer is sorted and spilled to a temporary file as a run. Whenever a level has enough runs, they are merged
//! into one of the next.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::mem;

const MAX_BUFFER_BYTES: usize = 4 << 20;
/// Bounds the open files and read buffers of a merge.
const MAX_RUNS_PER_LEVEL: usize = 64;
/// An entry's slot in the buffer and its allocations' headers.
const ENTRY_OVERHEAD_BYTES: usize = 88;

/// Those with one key sort by their lines.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Entry {
    pub key: Vec<u8>,
    pub line: u64,
    pub rest: Vec<u8>,
}

pub(super) type Sorted = Box<dyn Iterator<Item = io::Result<Entry>>>;

pub(super) struct Sorter {
    buffer: Vec<Entry>,
    buffer_bytes: usize,
    max_buffer_bytes: usize,
    levels: Vec<Vec<File>>,
}

impl Sorter {
    pub fn new() -> Self {
        Sorter { buffer: Vec::new(), buffer_bytes: 0, max_buffer_bytes: MAX_BUFFER_BYTES, levels: Vec::new() }
    }

    pub fn add(&mut self, entry: Entry) -> io::Result<()> {
        self.buffer_bytes += entry.key.len() + entry.rest.len() + ENTRY_OVERHEAD_BYTES;
        self.buffer.push(entry);
        if self.buffer_bytes >= self.max_buffer_bytes { self.spill() } else { Ok(()) }
    }

    pub fn finish(mut self) -> io::Result<Sorted> {
        // A small file needs no disk.
        if self.levels.is_empty() {
            self.buffer.sort_unstable();
            return Ok(Box::new(self.buffer.into_iter().map(Ok)));
        }
        self.spill()?;
        Ok(Box::new(merge(self.levels.into_iter().flatten())?))
    }

    fn spill(&mut self) -> io::Result<()> {
        self.buffer.sort_unstable();
        self.buffer_bytes = 0;
        let mut run = write_run(self.buffer.drain(..).map(Ok))?;
        for level in &mut self.levels {
            level.push(run);
            if level.len() < MAX_RUNS_PER_LEVEL {
                return Ok(());
            }
            run = write_run(merge(mem::take(level))?)?;
        }
        self.levels.push(vec![run]);
        Ok(())
    }
}

fn write_run(sorted: impl Iterator<Item = io::Result<Entry>>) -> io::Result<File> {
    let mut writer = BufWriter::new(tempfile::tempfile()?);
    for entry in sorted {
        let Entry { key, line, rest } = entry?;
        writer.write_all(&line.to_le_bytes())?;
        for part in [key, rest] {
            writer.write_all(&(part.len() as u32).to_le_bytes())?;
            writer.write_all(&part)?;
        }
    }
    let mut run = writer.into_inner()?;
    run.rewind()?;
    Ok(run)
}

fn read_entry(run: &mut BufReader<File>) -> io::Result<Option<Entry>> {
    if run.fill_buf()?.is_empty() {
        return Ok(None);
    }
    let mut line = [0; 8];
    run.read_exact(&mut line)?;
    let mut read_part = || {
        let mut length = [0; 4];
        run.read_exact(&mut length)?;
        let mut part = vec![0; u32::from_le_bytes(length) as usize];
        run.read_exact(&mut part).map(|()| part)
    };
    Ok(Some(Entry { line: u64::from_le_bytes(line), key: read_part()?, rest: read_part()? }))
}

fn merge(runs: impl IntoIterator<Item = File>) -> io::Result<impl Iterator<Item = io::Result<Entry>>> {
    let mut runs: Vec<_> = runs.into_iter().map(BufReader::new).collect();
    let mut heads = BinaryHeap::new();
    for (index, run) in runs.iter_mut().enumerate() {
        heads.extend(read_entry(run)?.map(|entry| Reverse((entry, index))));
    }
    Ok(std::iter::from_fn(move || {
        let Reverse((entry, index)) = heads.pop()?;
        Some(read_entry(&mut runs[index]).map(|next| {
            heads.extend(next.map(|next| Reverse((next, index))));
            entry
        }))
    }))
}

#[cfg(test)]
mod tests {
    use super::{Entry, MAX_RUNS_PER_LEVEL, Sorter};

    #[test]
    fn spilled_runs_come_out_in_order_and_within_the_ceilings() {
        for (seed, max_buffer_bytes) in [(1, 400), (2, 5000), (3, 1 << 20)] {
            let (mut random, mut expected) = (fastrand::Rng::with_seed(seed), Vec::new());
            let mut sorter = Sorter { max_buffer_bytes, ..Sorter::new() };
            for line in 1..=2000 {
                let key = random.u64(..500).to_string().into_bytes();
                expected.push(Entry { key, line, rest: vec![random.u8(..); random.usize(..9)] });
                sorter.add(expected[line as usize - 1].clone()).unwrap();
                assert!(sorter.buffer_bytes < max_buffer_bytes);
                assert!(sorter.levels.iter().all(|level| level.len() < MAX_RUNS_PER_LEVEL));
            }
            expected.sort();
            assert!(sorter.finish().unwrap().map(Result::unwrap).eq(expected), "seed {seed}");
        }
    }
}
