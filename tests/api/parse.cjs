// Prints what the official AsyncAPI parser finds in each file, as one line of JSON a file.
const { readFileSync } = require("node:fs");
const { Parser } = require("@asyncapi/parser");

async function main() {
  const parser = new Parser();
  for (const file of process.argv.slice(2)) {
    const { document, diagnostics } = await parser.parse(readFileSync(file, "utf8"));
    const errorsAndWarnings = diagnostics.filter(({ severity }) => severity <= 1);
    const problems = errorsAndWarnings.map(({ path, message }) => `${path.join(".")}: ${message}`);
    console.log(JSON.stringify({ channels: document?.channels().length ?? null, problems }));
  }
}

main();
