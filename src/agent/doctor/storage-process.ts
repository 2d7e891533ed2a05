/** Storage is examined in a process of its own, because a process with a call on a frozen file system cannot exit. */
import { once } from 'node:events';
import { exitAtOnce } from '../../io/syscalls.js';
import { ignore } from '../../util/errors.js';
import { systemEnvironment } from '../platform/system.js';
import type { Site } from './place.js';
import { StorageExamination } from './storage.js';

/** How long a hung mount has to come back, so that the temporary files on it can be removed. */
const LINGER_MS = 60_000;

const env = systemEnvironment({ debug: ignore, info: ignore, warn: ignore, error: ignore });
const [site] = (await once(process, 'message')) as [Site];
process.send!(await new StorageExamination(env, site).run(), undefined, undefined, ignore);
setTimeout(() => exitAtOnce(1), LINGER_MS).unref();
