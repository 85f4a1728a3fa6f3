//! The settings of the disk tier.

use std::path::PathBuf;
use std::time::Duration;

use super::units::{parse_share, parse_size};

pub(super) const SEPARATORS: [char; 2] = [',', ':'];

/// Each has threads and a write queue of its own.
const MOST_DIRECTORIES: usize = 32;
const AUTOMATIC_SIZE: u64 = 10 << 30;

#[derive(Clone, Debug, PartialEq)]
pub struct DiskSettings {
    pub cache_dir: CacheDir,
    /// `None` is `auto`. See [`DiskSettings::size`].
    pub cache_size: Option<u64>,
    pub free_space_ratio: f64,
    pub partial_only: bool,
    pub timeout: Duration,
    pub index_size: u64,
    /// What `auto` is for a tier that is kept in memory.
    pub size_in_memory: u64,
    /// The memory of the fills that wait to be written to one directory. Further ones are dropped.
    pub queue_bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum CacheDir {
    Memory,
    /// Never empty. A relative path is inside the data directory.
    Directories(Vec<PathBuf>),
}

impl DiskSettings {
    pub(super) const BLANK: Self = Self {
        cache_dir: CacheDir::Memory,
        cache_size: None,
        free_space_ratio: 0.0,
        partial_only: false,
        timeout: Duration::ZERO,
        index_size: 0,
        size_in_memory: 0,
        queue_bytes: 0,
    };

    /// In bytes, over all the directories. Zero turns the tier off.
    pub fn size(&self) -> u64 {
        self.cache_size.unwrap_or(match self.cache_dir {
            CacheDir::Memory => self.size_in_memory,
            CacheDir::Directories(_) => AUTOMATIC_SIZE,
        })
    }
}

impl CacheDir {
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        let is_memory = |text: &str| text.eq_ignore_ascii_case("memory");
        if is_memory(text) {
            return Ok(CacheDir::Memory);
        }
        let mut paths = Vec::new();
        for path in text.split(SEPARATORS).map(str::trim) {
            if path.is_empty() || path.contains('\0') {
                return Err("expected memory, or paths with commas between them".to_owned());
            } else if is_memory(path) {
                return Err("memory cannot be one of a list; write ./memory for a directory of that name".to_owned());
            } else if path.starts_with('~') {
                return Err("~ is not expanded: write the whole path".to_owned());
            } else if paths.contains(&PathBuf::from(path)) {
                return Err(format!("{path:?} is listed twice"));
            } else if paths.len() == MOST_DIRECTORIES {
                return Err(format!("it takes at most {MOST_DIRECTORIES} directories"));
            }
            paths.push(path.into());
        }
        Ok(CacheDir::Directories(paths))
    }
}

pub(super) fn parse_cache_size(text: &str) -> Result<Option<u64>, String> {
    if text.eq_ignore_ascii_case("auto") { Ok(None) } else { parse_size(text).map(Some) }
}

pub(super) fn parse_ratio(text: &str) -> Result<f64, String> {
    const PARTS: u64 = 1_000_000;
    let share = parse_share(text, PARTS).ok().map(|parts| parts as f64 / PARTS as f64);
    let ratio = share.or_else(|| text.parse().ok()).filter(|ratio| (0.0..=1.0).contains(ratio));
    ratio.ok_or_else(|| "expected a ratio from 0 to 1, such as 0.1 or 10%".to_owned())
}

#[cfg(test)]
mod tests {
    use super::{CacheDir, DiskSettings, parse_ratio};
    use crate::settings::Settings;

    #[test]
    fn a_cache_dir_is_memory_or_a_list_of_different_paths() {
        assert_eq!(CacheDir::parse("Memory"), Ok(CacheDir::Memory));
        let three = CacheDir::Directories(vec!["/a".into(), "/b c".into(), "./memory".into()]);
        assert_eq!(CacheDir::parse("/a:/b c, ./memory"), Ok(three));
        let many = (0..33).map(|number| format!("/{number}")).collect::<Vec<_>>().join(",");
        for (text, cause) in [
            ("", "expected"),
            ("/a,", "expected"),
            ("/a,/a/", "twice"),
            ("/a,memory", "list"),
            ("~/a", "~"),
            (&many, "32"),
        ] {
            assert!(CacheDir::parse(text).unwrap_err().contains(cause), "{text}");
        }
    }

    #[test]
    fn the_automatic_size_fits_where_the_tier_is_kept() {
        let on_disk = DiskSettings { size_in_memory: 7, ..Settings::default().disk };
        assert_eq!(on_disk.size(), 10 << 30);
        assert_eq!(DiskSettings { cache_dir: CacheDir::Memory, ..on_disk }.size(), 7);
    }

    #[test]
    fn a_ratio_is_a_fraction_or_a_percentage() {
        assert_eq!(["0.25", "25%", "0", "1"].map(parse_ratio), [0.25, 0.25, 0.0, 1.0].map(Ok));
        assert!(["-0.1", "1.1", "NaN", "101%", ""].into_iter().all(|text| parse_ratio(text).is_err()));
    }
}
