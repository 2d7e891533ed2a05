/** Loads the TLS credentials as an agent would. */
import { AgentTls } from '../../frontend/tls.js';
import { errorMessage, ignore } from '../../util/errors.js';
import type { Config } from '../config/config.js';
import { failure, ok, warning, type Result } from './finding.js';

export async function checkCredentials({ tls, redis }: Config): Promise<Result[]> {
  if (!tls) return [];
  const warnings: Result[] = [];
  const warn = (_: object, message: string): void =>
    void warnings.push(warning('privacy', message, "Let only the agent's user read its keys."));
  try {
    await AgentTls.load({ debug: ignore, info: ignore, warn, error: ignore }, tls, redis !== undefined);
    return [ok('credentials', 'an agent can use them'), ...warnings];
  } catch (error) {
    return [failure('credentials', errorMessage(error), 'Repair that file: no agent starts without it.'), ...warnings];
  }
}
