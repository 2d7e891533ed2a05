/** Checks the host's clock, its I/O engine and its limit on file descriptors. */
import { readFile } from 'node:fs/promises';
import { chooseIoEngine, IoEngineRefused, type IoSetting } from '../../io/io-engine.js';
import { isClockSynchronised } from '../../io/syscalls.js';
import { errorMessage } from '../../util/errors.js';
import { formatDuration } from '../../util/units.js';
import { failure, ok, warning, type Result } from './finding.js';

/** This is more than a second, because some file servers stamp files with whole seconds. */
const LARGEST_SKEW_MS = 2000;

export async function checkClock(): Promise<Result> {
  const fix = "Run chrony or systemd-timesyncd: leases need the hosts' clocks to run at one speed.";
  try {
    if (await isClockSynchronised()) return ok('clock', 'it is synchronised');
    return warning('clock', 'it is not synchronised', fix);
  } catch (error) {
    return warning('clock', `its state cannot be read: ${errorMessage(error)}`, fix);
  }
}

/** Judges a time that another machine read while this host's clock went from `fromMs` to `toMs`. */
export function judgeSkew(other: string, theirMs: number, fromMs: number, toMs: number): Result {
  const skewMs = Math.max(theirMs - toMs, fromMs - theirMs);
  if (skewMs <= LARGEST_SKEW_MS) return ok('clock', `${other} agrees with this host`);
  const message = `${other} is ${formatDuration(skewMs)} ${theirMs > toMs ? 'ahead of' : 'behind'} this host`;
  return warning('clock', message, 'Synchronise both with the same time servers.');
}

/** An agent may be under other restrictions than this command is, so `forebay status` has the last word. */
export function checkIoEngine(setting: IoSetting | undefined): Result {
  try {
    const { engine, reason } = chooseIoEngine(setting);
    return ok('io', `an agent that is started here uses ${engine}, because ${reason}`);
  } catch (error) {
    if (error instanceof IoEngineRefused) return failure('io', error.problem, error.fix);
    throw error;
  }
}

/** Node has already raised this process's limit to the hard limit, as it would for an agent. */
export async function checkDescriptors(needed: number): Promise<Result> {
  const limits = await readFile('/proc/self/limits', 'utf8').catch(() => '');
  const stated = /^Max open files +(\d+|unlimited)/m.exec(limits)?.[1];
  if (stated === undefined)
    return warning('descriptors', 'the limit cannot be read from /proc', `Check that ulimit -Hn is ${needed} or more.`);
  const limit = stated === 'unlimited' ? Infinity : Number(stated);
  const message = `a process that is started here may have ${limit}, and full pools and sockets take ${needed}`;
  if (limit >= needed) return ok('descriptors', message);
  return warning(
    'descriptors',
    message,
    'Raise the hard limit: LimitNOFILE=524288 in a unit, or nofile in limits.conf.',
  );
}
