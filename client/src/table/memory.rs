//! When soft values are given up.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Pressure starts when less than this share of memory is available.
const RESERVE: f64 = 0.1;

/// The share to release when nothing is available. Reports repeat, and freed memory takes time to show.
const MAX_SHARE: f64 = 0.5;

const SAMPLE_INTERVAL: Duration = Duration::from_millis(100);

/// Tells a cache with soft values when to give some up. Any `Fn() -> f64` is one.
pub trait MemoryPressure: Send + Sync + 'static {
    /// The share of its entries that the cache should give up now, from 0 (no pressure) to 1 (all).
    ///
    /// A cache in use asks at most once in 100 ms of its clock, and at every `clean_up`. It holds no lock meanwhile.
    fn share_to_release(&self) -> f64;
}

impl<F: Fn() -> f64 + Send + Sync + 'static> MemoryPressure for F {
    fn share_to_release(&self) -> f64 {
        self()
    }
}

/// Pressure from the machine's available memory and the limits of the process's cgroups, whichever is tightest.
///
/// It starts when less than a tenth is available, and rises to half of the entries at a time when nothing is. It
/// reads `/proc` and `/sys/fs/cgroup` at most once in 100 ms. Without them, as outside Linux, there is never pressure.
#[derive(Debug, Default)]
pub(crate) struct SystemMemory {
    last_sample: Mutex<Option<(Instant, f64)>>,
}

impl MemoryPressure for SystemMemory {
    fn share_to_release(&self) -> f64 {
        let mut last_sample = self.last_sample.lock();
        if let Some((_, share)) = last_sample.filter(|(taken, _)| taken.elapsed() < SAMPLE_INTERVAL) {
            return share;
        }
        let share = share_to_release(&|path| fs::read_to_string(path).ok());
        *last_sample = Some((Instant::now(), share));
        share
    }
}

type ReadFile<'a> = &'a dyn Fn(&Path) -> Option<String>;

/// The names that one version of cgroups gives to things.
struct Hierarchy {
    controller: &'static str,
    root: &'static str,
    limit: &'static str,
    usage: &'static str,
    reclaimable: &'static str,
}

const HIERARCHIES: [Hierarchy; 2] = [
    Hierarchy {
        controller: "",
        root: "/sys/fs/cgroup",
        limit: "memory.max",
        usage: "memory.current",
        reclaimable: "inactive_file",
    },
    Hierarchy {
        controller: "memory",
        root: "/sys/fs/cgroup/memory",
        limit: "memory.limit_in_bytes",
        usage: "memory.usage_in_bytes",
        reclaimable: "total_inactive_file",
    },
];

impl Hierarchy {
    /// The least share available to the process's group or to any above it.
    fn available(&self, memberships: &str, read: ReadFile<'_>) -> Option<f64> {
        let group = memberships.lines().find_map(|line| {
            let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
            controllers.split(',').any(|controller| controller == self.controller).then_some(group)
        })?;
        let groups = Path::new(group.trim_start_matches('/')).ancestors();
        groups.filter_map(|group| self.available_in(&Path::new(self.root).join(group), read)).reduce(f64::min)
    }

    fn available_in(&self, directory: &Path, read: ReadFile<'_>) -> Option<f64> {
        let number = |file| read(&directory.join(file))?.trim().parse::<f64>().ok();
        let (limit, usage) = (number(self.limit)?, number(self.usage)?);
        let reclaimable = read(&directory.join("memory.stat")).and_then(|stat| field(&stat, self.reclaimable));
        Some(1.0 - (usage - reclaimable.unwrap_or(0.0)) / limit)
    }
}

fn share_to_release(read: ReadFile<'_>) -> f64 {
    let machine = read(Path::new("/proc/meminfo"))
        .and_then(|info| Some(field(&info, "MemAvailable:")? / field(&info, "MemTotal:")?));
    let memberships = read(Path::new("/proc/self/cgroup")).unwrap_or_default();
    let groups = HIERARCHIES.iter().filter_map(|hierarchy| hierarchy.available(&memberships, read));
    let available = groups.chain(machine).fold(1.0, f64::min);
    (1.0 - available / RESERVE).clamp(0.0, 1.0) * MAX_SHARE
}

fn field(text: &str, name: &str) -> Option<f64> {
    text.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        if words.next()? == name { words.next()?.parse().ok() } else { None }
    })
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    const ROOMY_MACHINE: (&str, &str) = ("/proc/meminfo", "MemTotal: 1000 kB\nMemFree: 1 kB\nMemAvailable: 500 kB");

    fn percent_to_release(files: &[(&str, &str)]) -> f64 {
        let read = |path: &Path| files.iter().find(|file| Path::new(file.0) == path).map(|file| file.1.to_owned());
        (super::share_to_release(&read) * 100.0).round()
    }

    #[test]
    fn pressure_rises_as_the_machine_runs_short() {
        assert_eq!(percent_to_release(&[]), 0.0);
        assert_eq!(percent_to_release(&[ROOMY_MACHINE]), 0.0);
        assert_eq!(percent_to_release(&[("/proc/meminfo", "MemTotal: 1000 kB\nMemAvailable: 50 kB")]), 25.0);
        assert_eq!(percent_to_release(&[("/proc/meminfo", "MemTotal: 1000 kB\nMemAvailable: 0 kB")]), 50.0);
        assert_eq!(percent_to_release(&[("/proc/meminfo", "MemTotal: 0 kB\nMemAvailable: 0 kB")]), 0.0);
    }

    #[test]
    fn the_limit_of_a_parent_group_counts_and_reclaimable_pages_do_not() {
        let files = [
            ROOMY_MACHINE,
            ("/proc/self/cgroup", "0::/pod/app\n"),
            ("/sys/fs/cgroup/pod/app/memory.max", "max\n"),
            ("/sys/fs/cgroup/pod/app/memory.current", "10\n"),
            ("/sys/fs/cgroup/pod/memory.max", "100\n"),
            ("/sys/fs/cgroup/pod/memory.current", "100\n"),
            ("/sys/fs/cgroup/pod/memory.stat", "anon 90\ninactive_file 8\n"),
        ];
        assert_eq!(percent_to_release(&files), 10.0);
    }

    #[test]
    fn a_first_version_container_sees_its_group_at_the_root() {
        let files = [
            ROOMY_MACHINE,
            ("/proc/self/cgroup", "5:cpu:/other\n4:memory:/docker/abc\n"),
            ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "100\n"),
            ("/sys/fs/cgroup/memory/memory.usage_in_bytes", "95\n"),
        ];
        assert_eq!(percent_to_release(&files), 25.0);
    }
}
