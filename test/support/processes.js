/** Real processes in a scratch directory. The tests and the benchmark share this. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, readdirSync, readFileSync, readlinkSync, realpathSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { isListening } from '../../src/io/listen.js';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const FOREBAY = join(ROOT, 'bin/forebay.js');

/** For a test that waits for an I/O timeout. Healthy storage must answer within it too, even on an overloaded machine. */
export const SHORT_IO_TIMEOUT = '3s';

/** Polls until `probe` gives something true, and returns that. */
export async function waitFor(what, probe, limitMs = 60_000) {
  for (const deadline = performance.now() + limitMs; performance.now() < deadline; await delay(10)) {
    const result = await probe();
    if (result) return result;
  }
  throw new Error(`gave up waiting for ${what}`);
}

/** The inode numbers of a process's sockets, if it has an io_uring. */
function socketsInRingOf(pid) {
  const unlessGone = (look, otherwise) => {
    try {
      return look();
    } catch {
      return otherwise;
    }
  };
  const directory = `/proc/${pid}/fd`;
  const names = unlessGone(() => readdirSync(directory), []);
  const files = names.map((name) => unlessGone(() => readlinkSync(join(directory, name)), ''));
  if (!files.includes('anon_inode:[io_uring]')) return [];
  return files.flatMap((file) => /^socket:\[(\d+)\]$/.exec(file)?.[1] ?? []);
}

function isAnyOpen(inodes) {
  const open = Object.entries({ unix: 6, tcp: 9 }).flatMap(([kind, column]) =>
    readFileSync(`/proc/net/${kind}`, 'utf8')
      .split('\n')
      .map((line) => line.trim().split(/\s+/)[column]),
  );
  return inodes.some((inode) => open.includes(inode));
}

export class Child {
  stdout = '';
  stderr = '';
  hasEnded = false;

  constructor(command, args, options) {
    this.process = spawn(command, args, { stdio: ['ignore', 'pipe', 'pipe'], ...options });
    for (const name of ['stdout', 'stderr'])
      this.process[name]?.setEncoding('utf8').on('data', (text) => (this[name] += text));
    this.ended = once(this.process, 'close').then(([status, signal]) => {
      this.hasEnded = true;
      return { status: status ?? signal, stdout: this.stdout, stderr: this.stderr };
    });
  }

  /** The kernel closes the sockets that a killed process had in its ring some milliseconds late, so this waits for them too. */
  async stop(signal = 'SIGTERM') {
    const sockets = signal === 'SIGKILL' && !this.hasEnded ? socketsInRingOf(this.process.pid) : [];
    this.process.kill(signal);
    const result = await this.ended;
    if (sockets.length > 0) await waitFor('its sockets to close', () => !isAnyOpen(sockets));
    return result;
  }

  kill() {
    return this.stop('SIGKILL');
  }

  /** Waits for a condition, and fails at once if the process ends first. */
  until(what, probe, limitMs) {
    return waitFor(
      what,
      async () => {
        const hadEnded = this.hasEnded;
        const result = await probe();
        if (!result && hadEnded)
          throw new Error(`${this.process.spawnfile} ended before ${what}:\n${this.stdout}${this.stderr}`);
        return result;
      },
      limitMs,
    );
  }

  get isStopped() {
    return /^State:\s*T/m.test(readFileSync(`/proc/${this.process.pid}/status`, 'utf8'));
  }

  /** `VmRSS` now, or `VmHWM` for the most so far. */
  memoryBytes(field = 'VmRSS') {
    return (
      1024 * Number(new RegExp(`${field}:\\s*(\\d+)`).exec(readFileSync(`/proc/${this.process.pid}/status`, 'utf8'))[1])
    );
  }
}

/** A directory that everything runs in, and that goes away with all that was started in it. */
export class Sandbox {
  /** The command that servers are started with. A benchmark changes it to run another build. */
  program = FOREBAY;
  #cleanUps = [];

  /** Not in /tmp by default, which may be held in memory and then cannot show what storage does. */
  constructor(parent = process.env.TMPDIR ?? '/var/tmp') {
    this.directory = realpathSync(mkdtempSync(join(parent, 'forebay-')));
    this.env = { ...process.env, FOREBAY_RUNTIME_DIR: this.path('run'), XDG_STATE_HOME: this.path('state') };
    delete this.env.FOREBAY_ADMIN;
  }

  path(...parts) {
    return join(this.directory, ...parts);
  }

  uri(socket = 'nbd.sock', name = '') {
    return `nbd+unix:///${name}?socket=${this.path(socket)}`;
  }

  defer(cleanUp) {
    this.#cleanUps.push(cleanUp);
  }

  start(command, args, options) {
    const child = new Child(command, args, { cwd: this.directory, env: this.env, ...options });
    this.defer(() => child.kill());
    return child;
  }

  run(command, ...args) {
    return this.start(command, args).ended;
  }

  /** Runs a command that must succeed, and returns what it printed. */
  async must(command, ...args) {
    const { status, stdout, stderr } = await this.run(command, ...args);
    if (status !== 0) throw new Error(`${[command, ...args].join(' ')} ended with ${status}:\n${stdout}${stderr}`);
    return stdout;
  }

  asRoot(...words) {
    return process.getuid() === 0 ? this.must(...words) : this.must('sudo', ...words);
  }

  forebay(...args) {
    return this.run(FOREBAY, ...args);
  }

  /** Starts `forebay serve`, on `nbd.sock` unless told otherwise. */
  async serve(...args) {
    const server = this.start(this.program, [
      'serve',
      ...args,
      ...(args.includes('--listen') ? [] : ['--listen', 'unix:nbd.sock']),
    ]);
    await server.until('it served', () => server.stdout.includes('Serving'));
    return server;
  }

  async diskStatus() {
    return JSON.parse(await this.must(FOREBAY, 'status', '--json')).disks[0];
  }

  /** Starts another NBD server that listens on `socket`. */
  async listening(socket, command, ...args) {
    rmSync(this.path(socket), { force: true });
    const server = this.start(command, args);
    await server.until('it listened', () => isListening(this.path(socket)));
    return server;
  }

  nbdkit(socket, ...args) {
    return this.listening(socket, 'nbdkit', '--foreground', '--unix', this.path(socket), ...args);
  }

  qemuIo(target, ...commands) {
    return this.must('qemu-io', '-f', 'raw', ...commands.flatMap((command) => ['-c', command]), target);
  }

  /** Runs fio over NBD and returns its one job's results. */
  async fio(uri, options) {
    const flags = Object.entries(options).map(([name, value]) => `--${name}=${value}`);
    const output = await this.must(
      'fio',
      '--name=job',
      '--ioengine=nbd',
      `--uri=${uri}`,
      '--output-format=json',
      ...flags,
    );
    return JSON.parse(output.slice(output.indexOf('{'))).jobs[0];
  }

  /** A small ext4 of its own, which can be filled and frozen. */
  async mountSmall(name, size) {
    const mountPoint = this.path(name);
    mkdirSync(mountPoint);
    await this.must('mkfs.ext4', '-q', '-m0', '-b4096', '-E', 'root_owner', `${name}.ext4`, size);
    const mount = () => this.asRoot('mount', '-o', 'loop', `${name}.ext4`, mountPoint);
    await mount();
    this.defer(() => this.asRoot('umount', '--lazy', mountPoint));
    let isFrozen = false;
    const thaw = async () => {
      if (isFrozen) await this.asRoot('fsfreeze', '--unfreeze', mountPoint);
      isFrozen = false;
    };
    const freeze = async () => {
      await this.asRoot('fsfreeze', '--freeze', mountPoint);
      isFrozen = true;
      // Deferred last so that it runs first: a process that waits on a frozen mount cannot be killed.
      this.defer(thaw);
    };
    const whileUnmounted = async (work) => {
      await this.asRoot('umount', mountPoint);
      await work().finally(mount);
    };
    return { freeze, thaw, whileUnmounted };
  }

  async loopDevice(file, ...options) {
    const device = (await this.asRoot('losetup', '--find', '--show', ...options, file)).trim();
    const link = this.path(`${file}.device`);
    const [major, minor] = (await this.must('stat', '-c', '%Hr %Lr', device)).trim().split(' ');
    this.defer(() => this.asRoot('losetup', '--detach', device));
    // A node of its own, so that the system's keeps its owner.
    await this.asRoot('mknod', link, 'b', major, minor);
    await this.asRoot('chown', String(process.getuid()), link);
    return link;
  }

  async close() {
    for (let cleanUp; (cleanUp = this.#cleanUps.pop());) await cleanUp();
    rmSync(this.directory, { recursive: true, force: true });
  }
}

/** Gives each test of a suite its own sandbox. */
export function eachInSandbox(assign) {
  let sandbox;
  beforeEach(() => assign((sandbox = new Sandbox())));
  afterEach(() => sandbox.close());
}
