/** The entry point of the command line. It runs one command, and turns the outcome into an exit status. */
import { CommanderError } from 'commander';
import { exitAtOnce } from '../io/syscalls.js';
import { errorCode, errorMessage, ForebayError, ignore, UsageError } from '../util/errors.js';
import { buildProgram } from './program.js';

const Exit = { done: 0, failed: 1, usage: 2 };

async function run(): Promise<number> {
  try {
    const given = process.argv.slice(2);
    // Commander's own `help` goes only one level down.
    const words = given[0] === 'help' ? [...given.slice(1), '--help'] : given;
    await (await buildProgram(words[0])).parseAsync(words, { from: 'user' });
    return Exit.done;
  } catch (error) {
    // Commander has printed its own message.
    if (error instanceof CommanderError) return error.exitCode === 0 ? Exit.done : Exit.usage;
    const isExpected = error instanceof ForebayError || /^E[A-Z]+$/.test(errorCode(error) ?? '');
    process.stderr.write(`forebay: ${isExpected || !(error instanceof Error) ? errorMessage(error) : error.stack}\n`);
    return error instanceof UsageError ? Exit.usage : Exit.failed;
  }
}

// A closed pipe or terminal must not take a server down.
for (const stream of [process.stdout, process.stderr]) stream.on('error', ignore);

const status = await run();
for (const stream of [process.stdout, process.stderr]) await new Promise((resolve) => stream.write('', resolve));
exitAtOnce(status);
