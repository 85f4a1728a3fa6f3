//! The only writer of a directory's files. It works in rounds, which block.
//!
//! A directory that was taken out is opened again by the same keeper. So a write that hung has ended before the next
//! life of the directory begins, and cannot land in it.

use std::io::{self, ErrorKind};
use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::course::{Course, Follower};
use super::directory::{Directory, Health};
use super::journal::FORMAT;
use super::log::Log;
use super::medium::{FileName, Medium};
use super::room::{Budget, Rooms};

/// Between rounds. With the time that a round takes, it is how soon a fill is durable.
const PAUSE: Duration = Duration::from_millis(200);
/// Before a directory that is out is tried again. It doubles, a few times, for one that returns only to fail.
const PAUSE_WHILE_OUT: Duration = Duration::from_secs(1);
const MOST_DOUBLINGS: u32 = 4;
/// Every so many rounds it looks for files that were deleted by hand, and forgives earlier failures.
const ROUNDS_PER_STOCKTAKING: u64 = 256;

const FORMAT_PREFIX: &str = "freshbound disk tier format ";
const PROBE: [u8; 4096] = [0x5a; 4096];

pub(super) struct Keeper {
    pub directory: Arc<Directory>,
    rank: usize,
    course: Arc<Course>,
    rooms: Arc<Rooms>,
    log: Option<Log>,
    rounds_up: u64,
    short_lives: u32,
}

impl Keeper {
    pub fn new(directory: Arc<Directory>, rank: usize, course: Arc<Course>, rooms: Arc<Rooms>) -> Self {
        Self { directory, rank, course, rooms, log: None, rounds_up: 0, short_lives: 0 }
    }

    /// How long to wait for the next round.
    pub fn pause(&self) -> Duration {
        if self.log.is_some() {
            return PAUSE;
        }
        PAUSE_WHILE_OUT.min(self.rooms.timeout()) * (1 << self.short_lives.saturating_sub(1).min(MOST_DOUBLINGS))
    }

    pub fn round(&mut self) {
        let round = self.directory.rounds_begun.fetch_add(1, Relaxed) + 1;
        // After an error the log may have taken losses that it did not record, so it is never used again.
        let outcome = match self.log.take() {
            Some(log) if self.directory.is_up() => self.maintain(log).map(Some),
            None if self.rooms.is_on() => self.open().map(Some),
            _ => Ok(None),
        };
        match outcome {
            Ok(log) => self.log = log,
            Err(error) if error.kind() == ErrorKind::StorageFull => self.directory.take_out("it is full".to_owned()),
            Err(error) => self.directory.take_out(error.to_string()),
        }
        if self.log.is_none() {
            drop(self.course.replace(&self.directory, Follower::default()));
        }
        self.directory.rounds_ended.send_replace(round);
    }

    fn maintain(&mut self, mut log: Log) -> io::Result<Log> {
        self.course.join(&self.directory);
        self.rounds_up += 1;
        let is_due = self.rounds_up.is_multiple_of(ROUNDS_PER_STOCKTAKING);
        if is_due {
            self.short_lives = 0;
        }
        if self.directory.has_missed_a_file.swap(false, Relaxed) || is_due {
            log.take_stock()?;
        }
        let budget = self.measure(&mut log)?;
        log.write_queue(budget)?;
        Ok(log)
    }

    /// A warm restart.
    fn open(&mut self) -> io::Result<Log> {
        let directory = self.directory.clone();
        let medium = &directory.medium;
        if medium.longest_wait() > self.rooms.timeout() {
            return Err(io::Error::other("a read still hangs"));
        }
        let is_marked = self.check_format()?;
        medium.claim()?;
        // A disk that is short of space may pass the probe only once this directory has given some back.
        let space = medium.space()?;
        let is_short = space.free < self.rooms.reserve(space);
        if !is_short {
            self.probe()?;
        }
        let (mut log, follower) = Log::replay(directory.clone())?;
        drop(self.course.replace(&directory, follower));
        log.take_stock()?;
        let budget = self.measure(&mut log)?;
        log.make_room(budget, Budget::default())?;
        if is_short {
            self.probe()?;
        }
        if !is_marked {
            self.write_anew(FileName::Format, format!("{FORMAT_PREFIX}{FORMAT}\n").as_bytes())?;
        }
        let before = mem::replace(&mut directory.lock().health, Health::Up);
        if before != Health::Unopened {
            tracing::info!("{} is back in the disk tier", directory.label);
        }
        self.course.join(&directory);
        (self.rounds_up, self.short_lives) = (0, self.short_lives.saturating_add(1));
        Ok(log)
    }

    fn measure(&self, log: &mut Log) -> io::Result<Budget> {
        let space = self.directory.medium.space()?;
        log.set_overhead(space.overhead);
        let budget = self.rooms.budget(self.rank, log.used(), space);
        self.directory.lock().budget = budget;
        Ok(budget)
    }

    /// Says whether the directory is marked with this format. One of a newer format is left untouched.
    fn check_format(&self) -> io::Result<bool> {
        let text = match self.directory.medium.read(FileName::Format, 0, 256) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(false),
            read => String::from_utf8_lossy(&read?).into_owned(),
        };
        match text.lines().next().and_then(|line| line.strip_prefix(FORMAT_PREFIX)?.parse::<u64>().ok()) {
            Some(found) if found > FORMAT => {
                Err(io::Error::other(format!("it has format {found}, and this release reads only format {FORMAT}")))
            }
            found => Ok(found == Some(FORMAT)),
        }
    }

    /// Fails unless the disk writes, syncs and reads, within the time-out.
    fn probe(&self) -> io::Result<()> {
        let (medium, start) = (&self.directory.medium, Instant::now());
        self.write_anew(FileName::Probe, &PROBE)?;
        let is_intact = medium.read(FileName::Probe, 0, PROBE.len())? == PROBE;
        medium.remove(FileName::Probe)?;
        match (is_intact, start.elapsed() <= self.rooms.timeout()) {
            (true, true) => Ok(()),
            (true, false) => Err(io::Error::other("a small write takes longer than disk.timeout")),
            (false, _) => Err(io::Error::other("it does not give back what was written")),
        }
    }

    fn write_anew(&self, file: FileName, bytes: &[u8]) -> io::Result<()> {
        let medium = &self.directory.medium;
        medium.remove(file)?;
        medium.write(file, 0, &[bytes])?;
        medium.sync(Some(file))
    }
}
