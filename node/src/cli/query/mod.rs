//! `query`: the client's `Query` builder as flags.
//!
//! There is no language to parse. Each field, operator and value is an argument of its own, so none needs quoting
//! beyond the shell's. `words` has the few spellings that mean more than their text.

mod print;
mod shape;
mod source;
mod steps;
mod words;

use freshbound_client::{Query, RunQuery};

use self::shape::Shape;
use self::source::Source;
use self::steps::Steps;
use self::words::Parameters;
use super::output::Output;
use super::read::Freshness;
use super::{Failure, Target};

const AFTER_HELP: &str = "\
A TERM is the name of a field, or :key for the row's key, or :value for its plain value.

Examples:
  freshbound query --key 3 --follow route/ --follow route/ --distinct --count --cache
  freshbound query --where country = US --or --where country = CA --sort-number elev --descending --limit 5
  freshbound query --index country --equal @wanted --param wanted=NZ --select code city";

#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub(super) struct QueryCommand {
    /// Use the query cache, unless its mode is off
    #[arg(long)]
    cache: bool,
    /// Do not use the query cache, even if its mode is on
    #[arg(long, conflicts_with = "cache")]
    no_cache: bool,
    /// Fetch the rows in batches and print one a line, for a large result
    #[arg(long, conflicts_with_all = shape::AGGREGATES)]
    stream: bool,
    #[command(flatten)]
    parameters: Parameters,
    #[command(flatten)]
    freshness: Freshness,
    #[command(flatten, next_help_heading = "Where to start (every key, unless one of these is given)")]
    source: Source,
    #[command(flatten, next_help_heading = "Steps, applied in the order given")]
    steps: Steps,
    #[command(flatten, next_help_heading = "What to return (whole rows, unless one of these is given)")]
    shape: Shape,
}

impl QueryCommand {
    pub async fn run(self, target: &Target, out: &mut Output) -> Result<(), Failure> {
        let query = self.build().map_err(Failure::BadInput)?;
        let run = target.open_space().await?.query(&query);
        let run = self.freshness.apply(run, RunQuery::max_staleness, RunQuery::at_least);
        let run = if self.cache || self.no_cache { run.cache(self.cache) } else { run };
        if !self.stream {
            return print::whole(&query, &run.await?, self.cache, out);
        }
        let mut rows = run.stream().await?;
        while let Some(row) = rows.recv().await {
            print::row(&row?, out)?;
        }
        print::notes(rows.latest(), self.cache, out)
    }

    fn build(&self) -> Result<Query, String> {
        let query = self.source.start(&self.parameters)?;
        let query = self.steps.apply(query, &self.parameters)?;
        self.parameters.bind(self.shape.apply(query))
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::QueryCommand;

    #[derive(Parser)]
    struct Arguments {
        #[command(flatten)]
        query: QueryCommand,
    }

    fn build(flags: &str) -> Result<String, String> {
        let parsed = Arguments::try_parse_from(["query"].into_iter().chain(flags.split(' ')));
        Ok(parsed.map_err(|usage| usage.to_string())?.query.build()?.to_string())
    }

    #[test]
    fn steps_keep_the_order_of_their_flags() {
        for (flags, expected) in [
            (
                "--follow a/ b/ --distinct --key 3 --limit 9 --follow a/ --distinct --key -4 --count",
                r#"keys "3", "-4" | follow "a/", "b/" | distinct | limit 9 | follow "a/" | distinct | count"#,
            ),
            (
                "--has a --or --where-number b lt -.5 --or --lacks c --where :key starts-with -x --keys-only",
                r#"all keys | where "a" present or number("b") < "-.5" or "c" absent | where key starting "-x" | keys only"#,
            ),
            (
                "--index i --after -1e-3 --through 7 --sort-number :value --descending --sort ::key --skip 1",
                r#"index "i" > "-1e-3" and <= "7" | sort number(value) descending, ":key" | skip 1"#,
            ),
            (
                "--prefix p --join f s --join g s t --distinct-by s.x --sample 2 --max-number t",
                r#"keys starting "p" | join "f" to s | join "g" to s as "t" | distinct "s.x" | sample 2 | max number("t")"#,
            ),
        ] {
            assert_eq!(build(flags).as_deref(), Ok(expected));
        }
    }

    #[test]
    fn text_stays_text_unless_it_is_asked_to_mean_more() {
        for (flags, expected) in [
            ("--key @a --key @@b --where t = now", r#"keys "@a", "@@b" | where "t" = "now""#),
            ("--key @a --key @@b --param a=@c=d", r#"keys @a, "@b"; @a = "@c=d""#),
            ("--where-number t > now-1h", r#"all keys | where number("t") > now-3600s"#),
            (
                "--index t --from @a --to @b --param-number a=now --param b=now",
                r#"index "t" >= @a and < @b; @a = now; @b = "now""#,
            ),
        ] {
            assert_eq!(build(flags).as_deref(), Ok(expected));
        }
    }

    #[test]
    fn a_mistake_is_explained() {
        for (flags, expected) in [
            ("--or --has a", "between two conditions"),
            ("--has a --or", "between two conditions"),
            ("--has a --or --limit 1", "between two conditions"),
            ("--has a --limit 1 --or --has b", "between two conditions"),
            ("--sort a --limit 1 --descending", "right after --sort"),
            ("--where a ~ b", "is no operator"),
            ("--where-number a = 1,5", "is not a number"),
            ("--where-number a starts-with 1", "only for text"),
            ("--where-number a > now-1ms", "whole seconds"),
            ("--limit many", "a number of rows"),
            ("--key @a --param b=1", "@@a"),
            ("--key @a --param a=1 --param-number a=2", "twice"),
            ("--from 9 --to 10", "sort by their bytes"),
            ("--equal 1", "--index"),
            ("--key 1 --equal 1", "cannot be used with"),
            ("--key 1 --prefix a", "cannot be used with"),
            ("--count --keys-only", "cannot be used with"),
            ("--count --stream", "cannot be used with"),
        ] {
            let error = build(flags).unwrap_err();
            assert!(error.contains(expected), "{flags}: {error}");
        }
    }
}
