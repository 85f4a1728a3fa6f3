//! A directory in memory, which ends with the process.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use parking_lot::RwLock;

use super::{FileName, Medium, Space};

#[derive(Default)]
pub(in crate::tier) struct Memory(RwLock<BTreeMap<FileName, Arc<RwLock<Vec<u8>>>>>);

impl Memory {
    fn open(&self, file: FileName) -> io::Result<Arc<RwLock<Vec<u8>>>> {
        self.0.read().get(&file).cloned().ok_or_else(|| ErrorKind::NotFound.into())
    }
}

impl Medium for Memory {
    fn claim(&self) -> io::Result<()> {
        Ok(())
    }

    /// Only the size limits it.
    fn space(&self) -> io::Result<Space> {
        Ok(Space { total: 0, free: u64::MAX, overhead: 0 })
    }

    fn list(&self) -> io::Result<Vec<FileName>> {
        Ok(self.0.read().keys().copied().filter(|file| file.is_numbered()).collect())
    }

    fn usage(&self, file: FileName) -> io::Result<u64> {
        Ok(self.open(file)?.read().capacity() as u64)
    }

    fn read(&self, file: FileName, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let file = self.open(file)?;
        let bytes = file.read();
        let rest = bytes.get(offset as usize..).unwrap_or_default();
        Ok(rest[..length.min(rest.len())].to_vec())
    }

    fn write(&self, file: FileName, offset: u64, parts: &[&[u8]]) -> io::Result<u64> {
        if offset == 0 {
            self.0.write().insert(file, Arc::default());
        }
        let file = self.open(file)?;
        let mut bytes = file.write();
        bytes.resize(offset as usize, 0);
        let added = parts.iter().map(|part| part.len()).sum::<usize>();
        // Doubling would leave up to half of the tier's size unused.
        if bytes.capacity() - bytes.len() < added {
            bytes.reserve_exact(added + offset as usize / 8);
        }
        parts.iter().for_each(|part| bytes.extend_from_slice(part));
        Ok(bytes.capacity() as u64)
    }

    fn sync(&self, _: Option<FileName>) -> io::Result<()> {
        Ok(())
    }

    fn remove(&self, file: FileName) -> io::Result<()> {
        let removed = self.0.write().remove(&file);
        drop(removed);
        Ok(())
    }
}
