//! A disk in memory that knows what was synced, has a size, and fails or hangs on order.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::tier::medium::{FileName, Medium, Space};

pub type Meddler = Box<dyn FnMut() + Send>;

#[derive(Clone, Default)]
pub struct Disk(Arc<(Mutex<State>, Condvar)>);

#[derive(Default)]
pub struct State {
    pub files: BTreeMap<FileName, File>,
    pub total: u64,
    /// What others have put on it.
    pub taken: u64,
    pub fault: Option<Fault>,
    /// Runs before each operation, as another thread could.
    pub meddler: Option<Meddler>,
    pub hung: usize,
    pub reads: Vec<(FileName, usize)>,
    pub syncs: usize,
    pub most_unsynced: usize,
    /// Since the names were last synced.
    made: BTreeSet<FileName>,
    removed: Vec<(FileName, File)>,
}

#[derive(Clone, Default)]
pub struct File {
    pub bytes: Vec<u8>,
    synced: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Every operation fails, and a write leaves half of its bytes.
    Failing,
    FailingReads,
    /// Writes fail for lack of room, though the disk says that it has some.
    OverQuota,
    Hanging,
    HangingReads,
    HangingWrites,
    /// Each takes 5 ms.
    SlowReads,
}

impl Disk {
    pub fn new(total: u64) -> Self {
        let disk = Self::default();
        disk.state().total = total;
        disk
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.0.lock()
    }

    pub fn set_fault(&self, fault: Option<Fault>) {
        self.state().fault = fault;
        self.0.1.notify_all();
    }

    pub fn used(&self) -> u64 {
        self.state().used()
    }

    pub fn journals(&self) -> Vec<FileName> {
        self.state().files.keys().copied().filter(|file| matches!(file, FileName::Journal(_))).collect()
    }

    /// The power goes, and all that was not synced with it.
    pub fn lose_all_unsynced(&self) {
        let State { files, made, removed, .. } = &mut *self.state();
        files.retain(|name, _| !made.contains(name));
        files.values_mut().for_each(|file| file.bytes.truncate(file.synced));
        files.extend(removed.drain(..));
        made.clear();
    }

    /// The power goes, and each thing that was not synced is kept, lost or torn.
    pub fn lose_some_unsynced(&self, random: &mut Rng) {
        let State { files, made, removed, .. } = &mut *self.state();
        files.retain(|name, _| !made.contains(name) || random.bool());
        files.extend(removed.drain(..).filter(|_| random.bool()));
        made.clear();
        for File { bytes, synced } in files.values_mut().filter(|file| file.synced < file.bytes.len()) {
            let start = random.usize(*synced..bytes.len());
            let end = random.usize(start..=bytes.len());
            match random.u8(..3) {
                0 => bytes.truncate(start),
                1 => bytes[start..end].fill(0),
                _ => {}
            }
            *synced = bytes.len();
        }
    }

    fn begin(&self, hangs_in: Fault) -> MutexGuard<'_, State> {
        let meddler = self.state().meddler.take();
        if let Some(mut meddler) = meddler {
            meddler();
            self.state().meddler = Some(meddler);
        }
        let mut state = self.state();
        state.hung += 1;
        self.0.1.wait_while(&mut state, |state| [Some(Fault::Hanging), Some(hangs_in)].contains(&state.fault));
        state.hung -= 1;
        state
    }

    fn begin_other(&self) -> io::Result<MutexGuard<'_, State>> {
        let state = self.begin(Fault::Hanging);
        if state.fault == Some(Fault::Failing) { Err(broken()) } else { Ok(state) }
    }
}

impl State {
    fn used(&self) -> u64 {
        self.files.values().map(|file| file.bytes.len() as u64).sum()
    }

    pub fn free(&self) -> u64 {
        self.total.saturating_sub(self.taken + self.used())
    }

    fn file(&mut self, name: FileName) -> io::Result<&mut File> {
        self.files.get_mut(&name).ok_or_else(|| ErrorKind::NotFound.into())
    }
}

fn broken() -> io::Error {
    io::Error::other("the disk is broken")
}

impl Medium for Disk {
    fn claim(&self) -> io::Result<()> {
        self.begin_other().map(drop)
    }

    fn space(&self) -> io::Result<Space> {
        self.begin_other().map(|state| Space { total: state.total, free: state.free(), overhead: 0 })
    }

    fn list(&self) -> io::Result<Vec<FileName>> {
        Ok(self.begin_other()?.files.keys().copied().filter(|file| file.is_numbered()).collect())
    }

    fn usage(&self, file: FileName) -> io::Result<u64> {
        Ok(self.begin_other()?.file(file)?.bytes.len() as u64)
    }

    fn read(&self, file: FileName, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        if self.state().fault == Some(Fault::SlowReads) {
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
        let mut state = self.begin(Fault::HangingReads);
        if matches!(state.fault, Some(Fault::Failing | Fault::FailingReads)) {
            return Err(broken());
        }
        state.reads.push((file, length));
        let rest = state.file(file)?.bytes.get(offset as usize..).unwrap_or_default();
        Ok(rest[..length.min(rest.len())].to_vec())
    }

    fn write(&self, name: FileName, offset: u64, parts: &[&[u8]]) -> io::Result<u64> {
        let (mut state, mut added) = (self.begin(Fault::HangingWrites), parts.concat());
        if state.fault == Some(Fault::OverQuota) || added.len() as u64 > state.free() {
            return Err(ErrorKind::StorageFull.into());
        }
        if offset == 0 {
            if state.files.contains_key(&name) {
                return Err(ErrorKind::AlreadyExists.into());
            }
            state.files.insert(name, File::default());
            state.made.insert(name);
        }
        let is_failing = state.fault == Some(Fault::Failing);
        added.truncate(if is_failing { added.len() / 2 } else { added.len() });
        let (file, offset) = (state.file(name)?, offset as usize);
        file.bytes.resize(file.bytes.len().max(offset), 0);
        let after = file.bytes.split_off(offset);
        file.bytes.extend_from_slice(&added);
        file.bytes.extend_from_slice(after.get(added.len()..).unwrap_or_default());
        if is_failing { Err(broken()) } else { Ok(file.bytes.len() as u64) }
    }

    fn sync(&self, file: Option<FileName>) -> io::Result<()> {
        let mut state = self.begin_other()?;
        state.syncs += 1;
        let unsynced = state.files.values().map(|file| file.bytes.len().saturating_sub(file.synced)).sum();
        state.most_unsynced = state.most_unsynced.max(unsynced);
        match file {
            Some(name) => state.file(name).map(|file| file.synced = file.bytes.len())?,
            None => (state.made, state.removed) = Default::default(),
        }
        Ok(())
    }

    fn remove(&self, name: FileName) -> io::Result<()> {
        let mut state = self.begin_other()?;
        if let Some(file) = state.files.remove(&name) {
            state.removed.push((name, file));
        }
        Ok(())
    }
}
