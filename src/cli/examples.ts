/** The examples that end every `--help`. */
import type { Command } from 'commander';

const EXAMPLES = new WeakMap<Command, readonly string[]>();

export function withExamples(command: Command, ...examples: string[]): Command {
  EXAMPLES.set(command, examples);
  return command;
}

export function formatExamples(command: Command): string {
  return ['\nExamples:', ...examplesOf(command)].join('\n  ');
}

/** A group with none of its own shows the first of each of its commands. */
function examplesOf(command: Command): readonly string[] {
  return EXAMPLES.get(command) ?? command.commands.flatMap((it) => examplesOf(it).slice(0, 1));
}
