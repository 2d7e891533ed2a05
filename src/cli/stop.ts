/** How a process that holds a disk takes signals, and how it ends: by draining the disk, or at once when told twice. */
import type { StagingControl } from '../engine/control.js';
import { finishesWithin, type Clock } from '../util/clock.js';
import { errorMessage, ForebayError, ignore } from '../util/errors.js';
import type { Logger } from '../util/logger.js';
import { formatSize } from '../util/units.js';

/** `npm start` and `npx` pass on a Ctrl-C that the terminal has already delivered. */
const ECHO_MS = 50;
/** The log is safe without a clean close, so a process that is leaving waits only this long for one. */
const HASTY_CLOSE_MS = 300;

/** Resolves at the first and at the second request to stop. */
export function watchSignals(): [Promise<void>, Promise<void>] {
  const resolvers: (() => void)[] = [];
  const next = (): Promise<void> => new Promise((resolve) => resolvers.push(resolve));
  let last = { signal: '', atMs: -Infinity };
  for (const signal of ['SIGINT', 'SIGTERM']) {
    process.on(signal, () => {
      if (signal === last.signal && performance.now() - last.atMs < ECHO_MS) return;
      last = { signal, atMs: performance.now() };
      resolvers.shift()?.();
    });
  }
  return [next(), next()];
}

/** Runs `reload` at each SIGHUP. If it fails, the process goes on and logs `failure`. */
export function onReloadSignal(logger: Logger, failure: string, reload: () => Promise<void>): void {
  process.on('SIGHUP', () => {
    reload().catch((error: unknown) => logger.error({ cause: errorMessage(error) }, failure));
  });
}

/** Rejects when the user asks to leave, with a message that says where the disk's writes are. */
export async function failWhenInterrupted(interrupted: Promise<void>, control: StagingControl): Promise<never> {
  await interrupted;
  throw new ForebayError(
    `stopped before disk ${control.name} was drained: ${formatSize(control.status().dirtyBytes)} is still staged in ` +
      `${control.poolPath}. It is safe there, but the image is incomplete without it.`,
  );
}

/** Closes a standalone disk that could not be drained, and fails with the cause and with how to finish the drain. */
export async function leaveUndrained(
  clock: Clock,
  control: StagingControl,
  cause: unknown,
  closing: Promise<void>,
): Promise<never> {
  await finishesWithin(clock, HASTY_CLOSE_MS, closing).catch(ignore);
  throw new ForebayError(
    `${errorMessage(cause)}\nServe it again, or complete the image with: forebay recover ${control.commandArguments}`,
  );
}
