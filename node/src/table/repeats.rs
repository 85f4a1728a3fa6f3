//! Finding repeated keys exactly, in bounded memory.
//!
//! This is an external sort of keys with their lines. A full buffer is sorted and spilled to a temporary file as a
//! run; whenever a level has enough runs they are merged into one of the next. In the last merge, repeats are
//! neighbours.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::mem;

const MAX_BUFFER_BYTES: usize = 4 << 20;
/// Bounds the open files and read buffers of a merge.
const MAX_RUNS_PER_LEVEL: usize = 64;
/// An entry's slot in the buffer and its allocation's header.
const ENTRY_OVERHEAD_BYTES: usize = 48;

/// A key and its line.
type Entry = (Vec<u8>, u64);

/// The first row whose key an earlier row has.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Repeat {
    pub key: Vec<u8>,
    pub first_line: u64,
    pub line: u64,
    /// How many such rows there are in all.
    pub count: u64,
}

pub(super) struct Repeats {
    buffer: Vec<Entry>,
    buffer_bytes: usize,
    max_buffer_bytes: usize,
    levels: Vec<Vec<File>>,
}

impl Repeats {
    pub fn new() -> Self {
        Repeats { buffer: Vec::new(), buffer_bytes: 0, max_buffer_bytes: MAX_BUFFER_BYTES, levels: Vec::new() }
    }

    pub fn add(&mut self, key: &[u8], line: u64) -> io::Result<()> {
        self.buffer.push((key.to_vec(), line));
        self.buffer_bytes += key.len() + ENTRY_OVERHEAD_BYTES;
        if self.buffer_bytes >= self.max_buffer_bytes { self.spill() } else { Ok(()) }
    }

    pub fn finish(mut self) -> io::Result<Option<Repeat>> {
        // A small file needs no disk.
        if self.levels.is_empty() {
            self.buffer.sort_unstable();
            return first_repeat(self.buffer.into_iter().map(Ok));
        }
        self.spill()?;
        first_repeat(merge(self.levels.into_iter().flatten())?)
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

fn first_repeat(sorted: impl Iterator<Item = io::Result<Entry>>) -> io::Result<Option<Repeat>> {
    let (mut original, mut earliest, mut count): (Option<Entry>, Option<Repeat>, u64) = (None, None, 0);
    for entry in sorted {
        let (key, line) = entry?;
        match &original {
            Some((first_key, first_line)) if *first_key == key => {
                count += 1;
                if earliest.as_ref().is_none_or(|repeat| line < repeat.line) {
                    earliest = Some(Repeat { key, first_line: *first_line, line, count });
                }
            }
            _ => original = Some((key, line)),
        }
    }
    Ok(earliest.map(|repeat| Repeat { count, ..repeat }))
}

fn write_run(sorted: impl Iterator<Item = io::Result<Entry>>) -> io::Result<File> {
    let mut writer = BufWriter::new(tempfile::tempfile()?);
    for entry in sorted {
        let (key, line) = entry?;
        writer.write_all(&(key.len() as u32).to_le_bytes())?;
        writer.write_all(&line.to_le_bytes())?;
        writer.write_all(&key)?;
    }
    let mut run = writer.into_inner()?;
    run.rewind()?;
    Ok(run)
}

fn read_entry(run: &mut BufReader<File>) -> io::Result<Option<Entry>> {
    if run.fill_buf()?.is_empty() {
        return Ok(None);
    }
    let (mut length, mut line) = ([0; 4], [0; 8]);
    run.read_exact(&mut length)?;
    run.read_exact(&mut line)?;
    let mut key = vec![0; u32::from_le_bytes(length) as usize];
    run.read_exact(&mut key)?;
    Ok(Some((key, u64::from_le_bytes(line))))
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
    use std::collections::HashMap;

    use super::{MAX_RUNS_PER_LEVEL, Repeat, Repeats};

    #[test]
    fn spilled_runs_find_what_a_map_finds() {
        for (seed, distinct, max_buffer_bytes) in
            [(1, 500, 400), (2, 400_000, 400), (3, u64::MAX, 400), (4, 9, 1 << 20)]
        {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut repeats = Repeats { max_buffer_bytes, ..Repeats::new() };
            let (mut seen, mut expected) = (HashMap::new(), None);
            for line in 1..=2000 {
                let key = random.u64(0..distinct).to_string().into_bytes();
                repeats.add(&key, line).unwrap();
                let first_line = *seen.entry(key.clone()).or_insert(line);
                if first_line != line {
                    expected.get_or_insert(Repeat { key, first_line, line, count: 0 }).count += 1;
                }
                assert!(repeats.buffer_bytes < max_buffer_bytes);
                assert!(repeats.levels.iter().all(|level| level.len() < MAX_RUNS_PER_LEVEL));
            }
            assert_eq!(repeats.finish().unwrap(), expected, "seed {seed}");
        }
    }
}
