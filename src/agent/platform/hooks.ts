import { execFile, type ExecFileException } from 'node:child_process';
import { dirname } from 'node:path';
import { promisify } from 'node:util';
import { ForebayError } from '../../util/errors.js';
import type { Config } from '../config/config.js';

const HOOK_LIMIT_MS = 60_000;

export type Hook = 'fenceCommand' | 'onHostFailure';

/** Runs an operator's program, if one is configured, in the configuration's directory and with no shell. */
export async function runHook(
  config: Config,
  hook: Hook,
  added: readonly string[],
  variables: Record<string, string> = {},
): Promise<void> {
  const [program, ...given] = config[hook] ?? [];
  if (program === undefined) return;
  const env = { ...process.env, FOREBAY_CLUSTER: config.cluster, ...variables };
  const options = { env, cwd: dirname(config.path), timeout: HOOK_LIMIT_MS, killSignal: 'SIGKILL' } as const;
  await promisify(execFile)(program, [...given, ...added], options).catch((error: unknown) => {
    throw new ForebayError(`${hook} failed: ${program} ${describeFailure(error).trim().slice(0, 1000)}`);
  });
}

/** Node's own message quotes the arguments, which may hold a password. */
function describeFailure(error: unknown): string {
  const { code, signal, stderr } = error as ExecFileException;
  return `ended with ${signal ?? code}${stderr ? `: ${stderr}` : ''}`;
}
