//! The HTML report. It has no script and loads nothing. Every piece of text goes through [`escape`].

use std::collections::BTreeMap;

use super::chart::{Charts, Scale};
use super::figures::Tier;
use super::headline;
use crate::chaos::Verdict;

const STYLE: &str = include_str!("page.css");

pub fn page(verdict: &Verdict) -> String {
    let charts = Charts { length: verdict.figures.length, faults: &verdict.faults };
    let (seed, result) = (verdict.seed, if verdict.passed() { "passed" } else { "failed" });
    [
        format!(
            "<!doctype html><html lang='en'><meta charset='utf-8'>\
             <meta name='viewport' content='width=device-width, initial-scale=1'>\
             <title>Freshbound chaos, seed {seed}: {result}</title><style>{STYLE}</style>\
             <h1>Freshbound chaos run <span class='{result}'>{result}</span></h1>"
        ),
        element("p", &headline(verdict)),
        element("pre", &verdict.command),
        violations(verdict),
        section("Faults", "The pale end of a bar is recovery. Grey bands mark faults of the nodes, in every chart."),
        charts.timeline(),
        staleness(verdict, &charts),
        queries(verdict, &charts),
        loaders(verdict, &charts),
        transactions(verdict),
        latency(verdict, &charts),
        errors(verdict, &charts),
        checks(verdict),
        fault_log(verdict),
        "</html>\n".to_owned(),
    ]
    .join("\n")
}

fn violations(verdict: &Verdict) -> String {
    let mut html = String::new();
    for finding in verdict.findings.iter().filter(|finding| finding.violated > 0) {
        html += &format!("<h2 class='failed'>{}: {} violated</h2>", escape(finding.name), finding.violated);
        for violation in &finding.violations {
            html += &element("p", &violation.claim);
            if !violation.proof.is_empty() {
                html += &element("pre", &violation.proof.iter().map(|each| format!("{each}\n")).collect::<String>());
            }
        }
    }
    let evidence = verdict.evidence.iter().map(|path| element("p", &format!("Logs and history: {}", path.display())));
    html + &evidence.collect::<String>()
}

fn staleness(verdict: &Verdict, charts: &Charts<'_>) -> String {
    if verdict.figures.tiers.is_empty() {
        return String::new();
    }
    let note = "For how long a newer write had been acknowledged when a read started, as a share of that read's bound. \
                Each dot is the stalest read of its moment.";
    section("Observed staleness", note) + &tiers("Reads", &verdict.figures.tiers, charts)
}

fn queries(verdict: &Verdict, charts: &Charts<'_>) -> String {
    if verdict.figures.query_tiers.is_empty() {
        return String::new();
    }
    let rows = verdict.figures.query_kinds.iter().map(|(&kind, counts)| {
        let [near, memory, store] = ["near", "memory", "store"].map(|tier| counts.get(tier).unwrap_or(&0).to_string());
        [kind.to_owned(), near, memory, store]
    });
    let note = "For how long a write that changes a result had been acknowledged when its query started, as a share of \
                the bound. The tier memory is a node's query cache, and store means that the query was run.";
    section("Cached queries", note)
        + &tiers("Results", &verdict.figures.query_tiers, charts)
        + &table(["Query by", "From near", "From memory", "From store"], rows)
}

fn loaders(verdict: &Verdict, charts: &Charts<'_>) -> String {
    if verdict.figures.loader_tiers.is_empty() {
        return String::new();
    }
    let note = "For how long a change to the origin had been invalidated, or made in an update, when a read started, as \
                a share of the bound. The tiers memory and peer are the key's home node, and origin is a load.";
    section("Loading caches", note) + &tiers("Values", &verdict.figures.loader_tiers, charts)
}

fn tiers(what: &str, tiers: &BTreeMap<String, Tier>, charts: &Charts<'_>) -> String {
    let series: Vec<_> = tiers.iter().map(|(name, tier)| (name.as_str(), &tier.worst_shares)).collect();
    let rows = tiers.iter().map(|(name, tier)| {
        let worst = format!("{:.1} ms", tier.worst_staleness.as_secs_f64() * 1000.0);
        let share = format!("{:.0}%", tier.worst_share * 100.0);
        [name.clone(), tier.reads.to_string(), tier.stale_reads.to_string(), worst, share]
    });
    charts.dots(&format!("{what}: staleness against the bound"), &Scale::ShareOfLimit, &series)
        + &table(["Tier", what, "Missed a write", "Stalest with a bound", "Most of a bound used"], rows)
}

fn transactions(verdict: &Verdict) -> String {
    if verdict.figures.transactions.is_empty() {
        return String::new();
    }
    let rows = verdict.figures.transactions.iter().map(|(name, it)| {
        let counts = [it.committed_writes, it.committed_reads, it.aborted, it.rolled_back, it.unknown, it.failed];
        let [writes, reads, aborted, rolled_back, unknown, failed] = counts.map(|count| count.to_string());
        [name.clone(), writes, reads, aborted, rolled_back, unknown, failed]
    });
    let heads =
        ["Workload", "Committed", "Committed, read-only", "Aborted", "Rolled back", "Outcome unknown", "Failed"];
    let note = "Each attempt counts. One is aborted when what it read has changed, or when a helper runs it again.";
    section("Transactions", note) + &table(heads, rows)
}

fn latency(verdict: &Verdict, charts: &Charts<'_>) -> String {
    let latencies = &verdict.figures.latencies;
    let series: Vec<_> = latencies.iter().map(|(&kind, latency)| (kind, &latency.slowest)).collect();
    let rows = latencies.iter().map(|(&kind, latency)| {
        let [median, p99, longest] = [latency.median, latency.p99, latency.longest].map(|time| format!("{time:.1?}"));
        [kind.to_owned(), latency.calls.to_string(), median, p99, longest]
    });
    section("Latency", "Each dot is the slowest call that was answered in its moment. A conflict is an answer.")
        + &charts.dots("Latency", &Scale::Logarithmic("ms"), &series)
        + &table(["Kind", "Calls", "Median", "99th percentile", "Longest"], rows)
}

fn errors(verdict: &Verdict, charts: &Charts<'_>) -> String {
    let series: Vec<_> = verdict.figures.rates.iter().map(|(&kind, rates)| (kind, rates)).collect();
    let rows = verdict.figures.errors.iter().map(|(&kind, count)| [kind.to_owned(), count.to_string()]);
    section("Successes and errors", "Refusing is the right answer when freshness cannot be proven in time.")
        + &charts.dots("Calls per second", &Scale::Logarithmic("per s"), &series)
        + &table(["Error", "Calls"], rows)
}

fn checks(verdict: &Verdict) -> String {
    let rows =
        verdict.findings.iter().map(|each| [each.name.to_owned(), each.checked.to_string(), each.violated.to_string()]);
    section("Checks", "Made on the clients' recorded history.") + &table(["Check", "Checked", "Violated"], rows)
}

fn fault_log(verdict: &Verdict) -> String {
    let rows = verdict.faults.iter().map(|struck| {
        let times = [struck.held.start, struck.held.end, struck.recovered];
        let [start, lifted, recovered] =
            times.map(|time| if time > verdict.figures.length { "never".to_owned() } else { format!("{time:.1?}") });
        [start, lifted, recovered, struck.fault.to_string(), struck.detail.clone()]
    });
    section("Each fault", &format!("The nodes ran with {}.", verdict.settings.join(", ")))
        + &table(["Struck", "Lifted", "Recovered", "Fault", "Target"], rows)
}

fn section(title: &str, note: &str) -> String {
    format!("{}<p class='note'>{}</p>", element("h2", title), escape(note))
}

fn table<const COLUMNS: usize>(heads: [&str; COLUMNS], rows: impl Iterator<Item = [String; COLUMNS]>) -> String {
    let rows: String = rows.map(|row| format!("<tr>{}</tr>", row.map(|cell| element("td", &cell)).concat())).collect();
    format!("<table><tr>{}</tr>{rows}</table>", heads.map(|head| element("th", head)).concat())
}

fn element(tag: &str, text: &str) -> String {
    format!("<{tag}>{}</{tag}>", escape(text))
}

pub(super) fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;").replace('\'', "&#39;")
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::page;
    use crate::chaos::check::Finding;
    use crate::chaos::fault::Struck;
    use crate::chaos::report::Figures;
    use crate::chaos::{Fault, Verdict};

    #[test]
    fn text_from_nodes_and_users_stays_text() {
        let (markup, length) = ("<script>'".to_owned(), Duration::from_secs(1));
        let mut finding = Finding::new("recovery");
        finding.violate(markup.clone(), []);
        let tiers = [(markup.clone(), Default::default())].into();
        let html = page(&Verdict {
            seed: 1,
            settings: vec![markup.clone()],
            faults: vec![Struck {
                fault: Fault::Kill,
                detail: markup.clone(),
                held: length..length,
                recovered: length,
            }],
            findings: vec![finding],
            figures: Figures { length, tiers, ..Figures::default() },
            command: markup.clone(),
            report: markup.clone().into(),
            evidence: Some(markup.into()),
        });
        assert!(html.contains("&lt;script&gt;&#39;") && !html.contains("<script"), "{html}");
    }
}
