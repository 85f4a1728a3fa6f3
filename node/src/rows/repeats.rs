//! Finding repeated keys exactly, in bounded memory: once they are sorted, they are neighbours.

use std::io;

use super::sort::{Entry, Sorter};

/// The first row whose key an earlier row has.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Repeat {
    pub key: Vec<u8>,
    pub first_line: u64,
    pub line: u64,
    /// How many such rows there are in all.
    pub count: u64,
}

pub(super) struct Repeats(Sorter);

impl Repeats {
    pub fn new() -> Self {
        Repeats(Sorter::new())
    }

    pub fn add(&mut self, key: &[u8], line: u64) -> io::Result<()> {
        self.0.add(Entry { key: key.to_vec(), line, rest: Vec::new() })
    }

    pub fn finish(self) -> io::Result<Option<Repeat>> {
        let (mut original, mut earliest, mut count): (Option<Entry>, Option<Repeat>, u64) = (None, None, 0);
        for entry in self.0.finish()? {
            let entry = entry?;
            match &original {
                Some(first) if first.key == entry.key => {
                    count += 1;
                    if earliest.as_ref().is_none_or(|repeat| entry.line < repeat.line) {
                        earliest = Some(Repeat { key: entry.key, first_line: first.line, line: entry.line, count });
                    }
                }
                _ => original = Some(entry),
            }
        }
        Ok(earliest.map(|repeat| Repeat { count, ..repeat }))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::{Repeat, Repeats};

    #[test]
    fn it_finds_what_a_map_finds() {
        for (seed, distinct) in [(1, 500), (2, 400_000), (3, u64::MAX), (4, 9)] {
            let (mut random, mut repeats) = (fastrand::Rng::with_seed(seed), Repeats::new());
            let (mut seen, mut expected) = (HashMap::new(), None);
            for line in 1..=2000 {
                let key = random.u64(0..distinct).to_string().into_bytes();
                repeats.add(&key, line).unwrap();
                let first_line = *seen.entry(key.clone()).or_insert(line);
                if first_line != line {
                    expected.get_or_insert(Repeat { key, first_line, line, count: 0 }).count += 1;
                }
            }
            assert_eq!(repeats.finish().unwrap(), expected, "seed {seed}");
        }
    }
}
