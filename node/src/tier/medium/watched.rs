//! Timing a medium's operations while they run, to tell a disk that hangs from one that has much to do.

use std::io;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{FileName, Medium, Space};

pub(in crate::tier) struct Watched {
    medium: Box<dyn Medium>,
    /// When each operation under way began. There is one at most for each of the directory's threads.
    starts: Mutex<Vec<Instant>>,
}

impl Watched {
    pub fn new(medium: Box<dyn Medium>) -> Self {
        Self { medium, starts: Mutex::default() }
    }

    /// Of the operations under way.
    pub fn longest_wait(&self) -> Duration {
        self.starts.lock().iter().min().map_or(Duration::ZERO, Instant::elapsed)
    }

    fn timed<T>(&self, operation: impl FnOnce(&dyn Medium) -> T) -> T {
        let start = Instant::now();
        self.starts.lock().push(start);
        let outcome = operation(&*self.medium);
        let mut starts = self.starts.lock();
        if let Some(own) = starts.iter().position(|&each| each == start) {
            starts.swap_remove(own);
        }
        outcome
    }
}

impl Medium for Watched {
    fn claim(&self) -> io::Result<()> {
        self.timed(|medium| medium.claim())
    }

    fn space(&self) -> io::Result<Space> {
        self.timed(|medium| medium.space())
    }

    fn list(&self) -> io::Result<Vec<FileName>> {
        self.timed(|medium| medium.list())
    }

    fn usage(&self, file: FileName) -> io::Result<u64> {
        self.timed(|medium| medium.usage(file))
    }

    fn read(&self, file: FileName, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        self.timed(|medium| medium.read(file, offset, length))
    }

    fn write(&self, file: FileName, offset: u64, parts: &[&[u8]]) -> io::Result<u64> {
        self.timed(|medium| medium.write(file, offset, parts))
    }

    fn sync(&self, file: Option<FileName>) -> io::Result<()> {
        self.timed(|medium| medium.sync(file))
    }

    fn remove(&self, file: FileName) -> io::Result<()> {
        self.timed(|medium| medium.remove(file))
    }
}
