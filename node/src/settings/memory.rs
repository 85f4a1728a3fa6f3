//! How much memory this process may use: the machine's, or the tightest cgroup limit over it.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;

/// Stands in on a system that does not say.
const ASSUMED_BYTES: u64 = 1 << 30;

/// Read once, so that a share means the same for as long as the process runs.
pub fn available() -> u64 {
    static BYTES: LazyLock<u64> =
        LazyLock::new(|| linux_limit(Path::new("/")).or_else(sysctl_memory).unwrap_or(ASSUMED_BYTES));
    *BYTES
}

fn linux_limit(root: &Path) -> Option<u64> {
    let memberships = fs::read_to_string(root.join("proc/self/cgroup")).unwrap_or_default();
    memberships.lines().filter_map(|line| cgroup_limit(root, line)).chain(installed(root)).min()
}

fn installed(root: &Path) -> Option<u64> {
    let meminfo = fs::read_to_string(root.join("proc/meminfo")).ok()?;
    let total = meminfo.lines().find_map(|line| line.strip_prefix("MemTotal:"))?;
    total.split_whitespace().next()?.parse::<u64>().ok()?.checked_mul(1024)
}

/// The limit for one line of `/proc/self/cgroup`. Every ancestor's limit binds too. Walking up also covers a
/// container that has its own group mounted at the top while the line names the host's path.
fn cgroup_limit(root: &Path, membership: &str) -> Option<u64> {
    let (controllers, group) = membership.split_once(':')?.1.split_once(':')?;
    let (mount, file) = if controllers.is_empty() {
        ("sys/fs/cgroup", "memory.max")
    } else if controllers.split(',').any(|controller| controller == "memory") {
        ("sys/fs/cgroup/memory", "memory.limit_in_bytes")
    } else {
        return None;
    };
    Path::new(group.trim_start_matches('/'))
        .ancestors()
        .filter_map(|group| fs::read_to_string(root.join(mount).join(group).join(file)).ok()?.trim().parse().ok())
        .min()
}

/// macOS has no `/proc`.
fn sysctl_memory() -> Option<u64> {
    let output = Command::new("/usr/sbin/sysctl").args(["-n", "hw.memsize"]).output().ok()?;
    str::from_utf8(&output.stdout).ok()?.trim().parse().ok()
}

#[cfg(test)]
mod tests {
    use std::fs;

    fn limit_with(files: &[(&str, &str)]) -> Option<u64> {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in files.iter().chain(&[("proc/meminfo", "MemTotal:  8 kB\nMemFree: 1 kB\n")]) {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        super::linux_limit(root.path())
    }

    #[test]
    fn an_ancestors_limit_binds() {
        let files = [
            ("proc/self/cgroup", "0::/pod/node\n"),
            ("sys/fs/cgroup/pod/node/memory.max", "max\n"),
            ("sys/fs/cgroup/pod/memory.max", "4096\n"),
        ];
        assert_eq!(limit_with(&files), Some(4096));
    }

    #[test]
    fn a_version_1_container_finds_its_limit_at_the_top() {
        let files = [
            ("proc/self/cgroup", "5:cpu:/docker/a\n4:memory:/docker/a\n"),
            ("sys/fs/cgroup/memory/memory.limit_in_bytes", "2048\n"),
        ];
        assert_eq!(limit_with(&files), Some(2048));
    }

    #[test]
    fn a_limit_above_the_machines_memory_is_no_limit() {
        let files = [("proc/self/cgroup", "0::/\n"), ("sys/fs/cgroup/memory.max", "9223372036854771712\n")];
        assert_eq!(limit_with(&files), Some(8192));
    }
}
