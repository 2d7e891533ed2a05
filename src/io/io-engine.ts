/** Chooses how this process moves its guests' data: through io_uring, or through the event loop and the thread pool. */
import { errorCode, errorMessage, ForebayError, ignoreUnlessBug, UsageError } from '../util/errors.js';
import { Ring } from './ring.js';

const SETTINGS = ['auto', 'io_uring', 'threads'] as const;
export type IoSetting = (typeof SETTINGS)[number];

export interface IoEngine {
  readonly engine: 'io_uring' | 'threads';
  /** Why this one is used, as a clause that can follow "because". */
  readonly reason: string;
}

/** The engine that was asked for is not available. `forebay doctor` shows the problem and the fix apart. */
export class IoEngineRefused extends ForebayError {
  constructor(
    readonly problem: string,
    readonly fix = 'Set that to auto, which then uses threads.',
  ) {
    super(`${problem}. ${fix}`);
  }
}

const SOCKET_RING_ENTRIES = 256;

const WHY_UNAVAILABLE: Record<string, string> = {
  ENOSYS: 'the kernel has no io_uring, or a container hides it',
  EPERM: 'io_uring is forbidden here, by the sysctl kernel.io_uring_disabled or by a system call filter',
  EACCES: 'io_uring is forbidden here, by SELinux or AppArmor',
  EINVAL: 'the kernel is too old for io_uring, which needs Linux 6.1',
  ENOMEM: 'io_uring got no memory; the limit on locked memory (ulimit -l) may be too low',
};

let current: IoEngine = { engine: 'threads', reason: 'no engine has been chosen' };
let ring: Ring | undefined;

export function parseIoSetting(text: string): IoSetting {
  const setting = SETTINGS.find((it) => it === text);
  if (setting) return setting;
  throw new UsageError('Write auto, io_uring or threads.');
}

/** Sets the engine of the whole process, for the connections and the reads that begin from now on. */
export function chooseIoEngine(setting: IoSetting = 'auto'): IoEngine {
  const asked = `io, --io or FOREBAY_IO asks for ${setting}`;
  if (setting === 'threads') return (current = { engine: 'threads', reason: asked });
  try {
    ring ??= new Ring(SOCKET_RING_ENTRIES);
    return (current = { engine: 'io_uring', reason: setting === 'auto' ? 'the kernel offers it' : asked });
  } catch (error) {
    ignoreUnlessBug(error);
    const reason = WHY_UNAVAILABLE[errorCode(error) ?? ''] ?? `io_uring failed with ${errorMessage(error)}`;
    if (setting === 'auto') return (current = { engine: 'threads', reason });
    throw new IoEngineRefused(`${asked}, but ${reason}`);
  }
}

export function currentIoEngine(): IoEngine {
  return current;
}

/** The ring that carries all of the guests' sockets, unless the engine is `threads`. */
export function socketRing(): Ring | undefined {
  return current.engine === 'io_uring' ? ring : undefined;
}
