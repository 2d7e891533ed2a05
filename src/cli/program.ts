/** The list of commands. */
import { readFileSync } from 'node:fs';
import { Command } from 'commander';
import { formatExamples, withExamples } from './examples.js';

/** Only the command that is asked for is loaded, which halves the time that most commands take. */
const COMMANDS: Record<string, () => Promise<(program: Command) => void>> = {
  serve: async () => (await import('./serve.js')).addServe,
  agent: async () => (await import('./agent.js')).addAgent,
  status: async () => (await import('./status.js')).addStatus,
  drain: async () => (await import('./drain.js')).addDrain,
  disk: async () => (await import('./disk.js')).addDisk,
  snapshot: async () => (await import('./snapshot.js')).addSnapshot,
  mirror: async () => (await import('./mirror.js')).addMirror,
  host: async () => (await import('./host.js')).addHost,
  catalog: async () => (await import('./catalog.js')).addCatalog,
  pool: async () => (await import('./pool.js')).addPool,
  balance: async () => (await import('./balance.js')).addBalance,
  coordinator: async () => (await import('./coordinator.js')).addCoordinator,
  recover: async () => (await import('./recover.js')).addRecover,
  log: async () => (await import('./log.js')).addLog,
  config: async () => (await import('./config.js')).addConfig,
  doctor: async () => (await import('./doctor.js')).addDoctor,
  simulate: async () => (await import('./simulate.js')).addSimulate,
};

/** @param asked the first word after `forebay` */
export async function buildProgram(asked = ''): Promise<Command> {
  const manifest = readFileSync(new URL('../../package.json', import.meta.url), 'utf8');
  const { version, description } = JSON.parse(manifest) as { version: string; description: string };
  const program = new Command('forebay')
    .description(description)
    .version(version)
    .addHelpText('afterAll', ({ command }) => formatExamples(command))
    .exitOverride();
  const needed = Object.hasOwn(COMMANDS, asked) ? [COMMANDS[asked]!] : Object.values(COMMANDS);
  for (const load of needed) (await load())(program);
  pointToHelp(program, 'forebay');
  program.showHelpAfterError('Options go after the command. See: forebay --help');
  return withExamples(
    program,
    'forebay serve /mnt/slow/vm1.raw --size 20G --staging /mnt/ssd',
    'forebay status --watch',
    'forebay disk create --help',
  );
}

function pointToHelp(command: Command, path: string): void {
  command.showHelpAfterError(`See: ${path} --help`);
  for (const it of command.commands) pointToHelp(it, `${path} ${it.name()}`);
}
