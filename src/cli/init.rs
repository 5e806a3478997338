//! `ringway init`.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::Path;

use anyhow::{anyhow, ensure};

use crate::net::Address;

const TEMPLATE: &str = include_str!("starter.toml");
const PLACEHOLDER: &str = "  \"127.0.0.1:9001\",\n";

pub(super) fn run(path: &Path, upstreams: &[Address], out: &mut dyn Write) -> anyhow::Result<()> {
    let examples = ["127.0.0.1:9001", "127.0.0.1:9002"].map(str::parse::<Address>);
    let examples: Vec<_> = examples.into_iter().flatten().collect();
    let listed = if upstreams.is_empty() { &examples } else { upstreams };
    let mut lines = String::new();
    for (position, address) in listed.iter().enumerate() {
        ensure!(
            listed[..position].iter().all(|it| it.place != address.place),
            "{address} is given twice"
        );
        let address = toml_edit::Value::from(address.to_string().replace("${", "$${"));
        lines +=
            &format!("  {{ name = \"web-{}\", address = {address}, weight = 1 }},\n", position + 1);
    }

    let shown = path.display();
    let mut file = File::create_new(path).map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => {
            anyhow!("{shown} exists and is left as it is: name another file with -c")
        }
        _ => anyhow!("cannot create {shown}: {error}"),
    })?;
    file.write_all(TEMPLATE.replace(PLACEHOLDER, &lines).as_bytes())?;
    let todo = if upstreams.is_empty() { "`key` and `upstreams`" } else { "`key`" };
    Ok(writeln!(
        out,
        "Wrote {shown}. Set {todo} to suit your application, then: ringway run -c {shown}"
    )?)
}
