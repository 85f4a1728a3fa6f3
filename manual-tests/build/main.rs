//! Makes a test of each page of the manual that has commands or code. They run in the page's order, so later blocks
//! can use the variables, files and data of earlier ones.

#[path = "../tests/manual/pages.rs"]
mod pages;
mod script;

use std::collections::BTreeMap;
use std::path::Path;
use std::{env, fs};

use self::script::{Action, Script, Step};

fn main() {
    for path in pages::SOURCES {
        println!("cargo::rerun-if-changed=../{path}");
    }
    let mut modules = BTreeMap::<String, String>::new();
    for (page, text) in pages::all() {
        let script = Script::read(&page, &text);
        if !script.steps.is_empty() {
            modules.entry(script.group.clone()).or_default().push_str(&test(&page, &script));
        }
    }
    let module = |(group, tests)| format!("mod {group} {{\nuse super::*;\n{tests}}}\n");
    let source: String = modules.into_iter().map(module).collect();
    fs::write(Path::new(&env::var_os("OUT_DIR").unwrap()).join("pages.rs"), source).unwrap();
}

fn test(page: &str, script: &Script) -> String {
    let name = page.trim_start_matches("docs/").trim_end_matches(".md").replace('-', "_").to_lowercase();
    let cluster = if script.starts_nodes() { "" } else { "let client = terminal.start_cluster().await?;" };
    let steps: String = script.steps.iter().map(statement).collect();
    // Each step opens a scope, so that two blocks can import the same name.
    let ends = "}".repeat(script.steps.len());
    format!(
        "#[test]\n#[ignore = \"needs namespaces and a built freshbound: see CONTRIBUTING.md\"]\n\
         fn {name}() {{\n\
         async fn page(terminal: &mut Terminal) -> Outcome {{\n{cluster}\n{steps}{ends}\nOk(())\n}}\n\
         sandbox::run(\"page::{}::{name}\", page);\n}}\n",
        script.group,
    )
}

fn statement(Step { place, action }: &Step) -> String {
    let statement = match action {
        Action::Command { text, output } => format!("terminal.run({text:?}, {:?}).await?;", output.as_deref()),
        Action::Rust { code, is_run: false } => format!("if false {{\n{code}}}"),
        Action::Rust { code, .. } if code.contains("fn main()") => {
            format!("{code}std::thread::spawn(|| main().unwrap()).join().unwrap();")
        }
        Action::Rust { code, .. } => code.clone(),
    };
    format!("{{\nterminal.reach({place:?}).await?;\n{statement}\n")
}
