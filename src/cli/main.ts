import { readFileSync } from 'node:fs';
import { Command, CommanderError } from 'commander';
import { errorCode, errorMessage, ForebayError, ignore, UsageError } from '../io/errors.js';
import { exitAtOnce } from '../io/syscalls.js';

const Exit = { done: 0, failed: 1, usage: 2 };

/** Only the one that is asked for is loaded, which halves the time that most of them take. */
const COMMANDS: Record<string, () => Promise<(program: Command) => void>> = {
  serve: async () => (await import('./serve.js')).addServe,
  agent: async () => (await import('./agent.js')).addAgent,
  status: async () => (await import('./status.js')).addStatus,
  drain: async () => (await import('./drain.js')).addDrain,
  disk: async () => (await import('./disk.js')).addDisk,
  snapshot: async () => (await import('./snapshot.js')).addSnapshot,
  mirror: async () => (await import('./mirror.js')).addMirror,
  host: async () => (await import('./host.js')).addHost,
  pool: async () => (await import('./pool.js')).addPool,
  balance: async () => (await import('./balance.js')).addBalance,
  coordinator: async () => (await import('./coordinator.js')).addCoordinator,
  recover: async () => (await import('./recover.js')).addRecover,
  log: async () => (await import('./log.js')).addLog,
  config: async () => (await import('./config.js')).addConfig,
  doctor: async () => (await import('./doctor.js')).addDoctor,
  simulate: async () => (await import('./simulate.js')).addSimulate,
};

async function buildProgram(): Promise<Command> {
  const manifest = readFileSync(new URL('../../package.json', import.meta.url), 'utf8');
  const { version, description } = JSON.parse(manifest) as { version: string; description: string };
  const program = new Command('forebay').description(description).version(version).exitOverride();
  const [, , asked = ''] = process.argv;
  const needed = Object.hasOwn(COMMANDS, asked) ? [COMMANDS[asked]!] : Object.values(COMMANDS);
  for (const load of needed) (await load())(program);
  return program;
}

async function run(): Promise<number> {
  try {
    await (await buildProgram()).parseAsync();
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
