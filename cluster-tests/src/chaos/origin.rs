//! The database behind the loading caches: a directory that all processes of a run share, outside the cluster.
//!
//! Each key is a file, and each change appends one line to it. The kernel orders appends, so no process holds a lock
//! when it is stopped or killed.

use std::fs::{self, File};
use std::io::{self, Seek, Write};
use std::path::{Path, PathBuf};

use super::history::Revision;

/// It divides a page, so that a reader sees all of a line or none.
const LINE_BYTES: usize = 16;

pub struct Origin(PathBuf);

impl Origin {
    pub fn of_run(directory: &Path) -> Self {
        Self(directory.join("origin"))
    }

    pub fn read(&self, key: &str) -> io::Result<Revision> {
        let lines = match fs::read_to_string(self.0.join(key)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => String::new(),
            lines => lines?,
        };
        let text = lines.lines().next_back().map_or(key, str::trim_end).to_owned();
        Ok(Revision { number: (lines.len() / LINE_BYTES) as u64, text })
    }

    pub fn change(&self, key: &str, text: String) -> io::Result<Revision> {
        assert!(text.len() < LINE_BYTES, "{text:?} does not fit in a line");
        fs::create_dir_all(&self.0)?;
        let mut file = File::options().create(true).append(true).open(self.0.join(key))?;
        file.write_all(format!("{text:0$}\n", LINE_BYTES - 1).as_bytes())?;
        Ok(Revision { number: file.stream_position()? / LINE_BYTES as u64, text })
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::{Origin, Revision};

    #[test]
    fn changes_made_at_once_get_one_number_each_and_a_read_finds_the_last() {
        let directory = tempfile::tempdir().unwrap();
        let origin = &Origin::of_run(directory.path());
        assert_eq!(origin.read("key").unwrap(), Revision { number: 0, text: "key".to_owned() });

        let write = |writer| (0..50).map(|at| origin.change("key", format!("{writer}-{at}")).unwrap()).collect();
        let mut revisions: Vec<Revision> = thread::scope(|scope| {
            let writers = [0, 1, 2, 3].map(|writer| scope.spawn(move || -> Vec<_> { write(writer) }));
            writers.into_iter().flat_map(|writer| writer.join().unwrap()).collect()
        });
        revisions.sort_by_key(|revision| revision.number);
        assert!(revisions.iter().map(|revision| revision.number).eq(1..=200));
        assert_eq!(origin.read("key").ok(), revisions.pop());
    }
}
