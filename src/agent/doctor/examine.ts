/** `forebay doctor`: checks a host's storage, Redis, credentials, clock and limits before an agent depends on them. */
import { fork } from 'node:child_process';
import type { Environment } from '../../io/environment.js';
import { scheduleWarnings } from '../../scheduler/timetable.js';
import { errorMessage, ForebayError } from '../../util/errors.js';
import type { Config } from '../config/config.js';
import { findIgnoredZones } from '../config/warnings.js';
import { withOwnHost } from '../offline/own-host.js';
import { checkCredentials } from './credentials.js';
import { about, warning, type Finding, type Result } from './finding.js';
import { checkClock, checkDescriptors, checkIoEngine } from './host.js';
import { checkPeers } from './peers.js';
import { describeSite, descriptorsNeeded, type Site } from './place.js';

/** Checks this host for the agent of a configuration, and for `forebay serve` in some directories. */
export async function examineHost(
  config: Config | undefined,
  directories: readonly string[],
  io = config?.io,
): Promise<Finding[]> {
  const site = describeSite(config, directories);
  const [storage, redis, tls, ...host] = await Promise.all([
    examineStorage(site),
    examineRedis(config),
    config ? checkCredentials(config) : [],
    checkClock(),
    checkDescriptors(descriptorsNeeded(site)),
  ]);
  const schedules = scheduleWarnings(config?.schedules ?? []).map((message) =>
    warning('schedule', message, 'If either day will do, write two schedules.'),
  );
  const zones = findIgnoredZones(config?.pools ?? {}).map((message) => warning('zone', message, 'Remove that key.'));
  return [
    ...storage,
    ...about('redis', redis),
    ...about('tls', tls),
    ...about('configuration', [...schedules, ...zones]),
    ...about('host', [...host, checkIoEngine(io)]),
  ];
}

/**
 * For a configuration with local pools. It reads the catalog and those pools in this process, so it is left out if they hang.
 * @param found the findings of `examineHost`
 */
export async function examinePeers(
  env: Environment,
  config: Config,
  isHostNamed: boolean,
  found: readonly Finding[],
): Promise<Finding[]> {
  if (!Object.values(config.pools).some(({ isLocal }) => isLocal)) return [];
  const unchecked = (cause: string): Result[] => [
    warning('peer', `the other hosts were not checked: ${cause}`, 'Repair that, and check again.'),
  ];
  if (found.some(({ check }) => check === 'answers')) return about('copies', unchecked('storage does not answer'));
  const own = isHostNamed ? config : await withOwnHost(env, config);
  return about('copies', await checkPeers(env, own).catch((error: unknown) => unchecked(errorMessage(error))));
}

async function examineRedis(config: Config | undefined): Promise<Result[]> {
  return config?.redis ? (await import('./redis.js')).checkRedis(config.redis, config.cluster) : [];
}

function examineStorage(site: Site): Promise<Finding[]> {
  const child = fork(new URL('storage-process.js', import.meta.url), {
    // The child must not hold this command's pipes open. It is detached, since after a Ctrl-C it still has files to
    // remove.
    stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
    detached: true,
    execArgv: [],
    // Each directory that hangs keeps a thread.
    env: { ...process.env, UV_THREADPOOL_SIZE: String(site.places.length + 4) },
  });
  return new Promise((resolve, reject) => {
    child.on('message', (findings) => resolve(findings as Finding[]));
    child.on('error', reject);
    child.on('disconnect', () => reject(new ForebayError('the process that examines storage ended without a result.')));
    child.send(site);
  });
}
