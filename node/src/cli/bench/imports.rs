//! Whether an import's time follows the number of rows, and its memory does not.

use std::fs;
use std::io::{self, BufWriter, Write};
use std::time::{Duration, Instant};

use freshbound_client::Space;
use indicatif::HumanCount;
use serde_json::{Value, json};
use tempfile::NamedTempFile;

use super::Report;
use crate::cli::Failure;
use crate::cli::import::Load;
use crate::cli::output::{self, millis, rough_size, rough_time};
use crate::rows::{Import, ImportOptions, Input};

const FACTOR: u64 = 10;

struct Timed {
    rows: u64,
    file_bytes: u64,
    elapsed: Duration,
    /// The most that this process had held by the end, where the system tells.
    peak_memory: Option<u64>,
}

pub(super) async fn run(space: &Space, rows: u64, timeout: Option<Duration>) -> Result<Report, Failure> {
    let load = Load { space, ttl: None, timeout };
    let runs = [time(&load, 0, rows).await?, time(&load, rows, FACTOR * rows).await?];
    let ratio = runs[1].elapsed.div_duration_f64(runs[0].elapsed);
    let imports: Value = runs.iter().map(Timed::document).collect();
    let table = output::table(&["ROWS", "FILE", "TIME", "PER SECOND", "PEAK MEMORY"], runs.iter().map(Timed::row));
    Ok(Report {
        document: json!({ "imports": imports, "ratios": { "ten_times_the_rows": ratio } }),
        text: format!("{table}\n\n{FACTOR} times the rows take {ratio:.1} times as long"),
    })
}

/// Times both passes, as `import` makes them.
async fn time(load: &Load<'_>, first: u64, rows: u64) -> Result<Timed, Failure> {
    let (file, file_bytes) = generate(first, rows).map_err(|error| Failure::in_file(&std::env::temp_dir(), error))?;
    let options = ImportOptions { key: Some("id".to_owned()), ..ImportOptions::default() };
    let start = Instant::now();
    let checked = Input::open(file.path()).and_then(|input| Import::check(input, &options, || ()));
    load.send(&mut checked.map_err(|error| Failure::in_file(file.path(), error))?, file.path()).await?;
    Ok(Timed { rows, file_bytes, elapsed: start.elapsed(), peak_memory: peak_memory() })
}

/// A CSV file of five columns whose keys are in no order, and its size.
fn generate(first: u64, rows: u64) -> io::Result<(NamedTempFile, u64)> {
    let mut csv = BufWriter::new(NamedTempFile::new()?);
    writeln!(csv, "id,name,city,score,note")?;
    for row in first..first + rows {
        let id = row.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        writeln!(csv, "{id:016x},user {row:09},city {:03},{}.5,\"row {row:09}, generated\"", id % 997, id % 10)?;
    }
    let file = csv.into_inner()?;
    let bytes = file.as_file().metadata()?.len();
    Ok((file, bytes))
}

fn peak_memory() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?.split_whitespace().next()?;
    Some(kibibytes.parse::<u64>().ok()? << 10)
}

impl Timed {
    fn document(&self) -> Value {
        json!({
            "rows": self.rows,
            "file_bytes": self.file_bytes,
            "elapsed_ms": millis(self.elapsed),
            "peak_memory_bytes": self.peak_memory,
        })
    }

    fn row(&self) -> Vec<String> {
        vec![
            HumanCount(self.rows).to_string(),
            rough_size(self.file_bytes),
            rough_time(self.elapsed),
            HumanCount((self.rows as f64 / self.elapsed.as_secs_f64()) as u64).to_string(),
            self.peak_memory.map_or_else(|| "-".to_owned(), rough_size),
        ]
    }
}
