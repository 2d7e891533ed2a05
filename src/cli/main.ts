import { readFileSync } from 'node:fs';
import { Command, CommanderError } from 'commander';
import { errorCode, errorMessage, ForebayError, ignore, UsageError } from '../io/errors.js';
import { exitAtOnce } from '../io/syscalls.js';
import { addAgent } from './agent.js';
import { addBalance } from './balance.js';
import { addConfig } from './config.js';
import { addCoordinator } from './coordinator.js';
import { addDisk } from './disk.js';
import { addDoctor } from './doctor.js';
import { addHost } from './host.js';
import { addDrain } from './drain.js';
import { addLog } from './log.js';
import { addMirror } from './mirror.js';
import { addPool } from './pool.js';
import { addRecover } from './recover.js';
import { addServe } from './serve.js';
import { addSimulate } from './simulate.js';
import { addSnapshot } from './snapshot.js';
import { addStatus } from './status.js';

const Exit = { done: 0, failed: 1, usage: 2 };

function buildProgram(): Command {
  const manifest = readFileSync(new URL('../../package.json', import.meta.url), 'utf8');
  const { version, description } = JSON.parse(manifest) as { version: string; description: string };
  const program = new Command('forebay').description(description).version(version).exitOverride();
  const commands = [
    addServe,
    addAgent,
    addStatus,
    addDrain,
    addDisk,
    addSnapshot,
    addMirror,
    addHost,
    addPool,
    addBalance,
    addCoordinator,
    addRecover,
    addLog,
    addConfig,
    addDoctor,
    addSimulate,
  ];
  for (const add of commands) add(program);
  return program;
}

async function run(): Promise<number> {
  try {
    await buildProgram().parseAsync();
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
