import type { Exports } from '../../frontend/negotiation.js';
import { formatAddress, type TcpAddress } from '../../io/address.js';
import type { Environment } from '../../io/environment.js';
import { listen } from '../../io/listen.js';
import { CatalogWatch } from './catalog-watch.js';
import type { Readings } from './readings.js';
import { RequestCounts } from './request-counts.js';
import { createMetricsServer } from './routes.js';
import { Scraper } from './scraper.js';
import { watchExports } from './timed-exports.js';

export interface Monitor {
  /** The address that it listens on, with the actual port if port 0 was asked for. */
  readonly address: TcpAddress;
  /** Gives exports that count and time their requests. */
  watch(exports: Exports): Exports;
  close(): Promise<void>;
}

/** Serves the metrics, health and readiness routes. */
export async function startMonitor(env: Environment, wanted: TcpAddress, read: () => Readings): Promise<Monitor> {
  const requests = new RequestCounts();
  let catalog: CatalogWatch | undefined = undefined;
  const readWithCatalog = (): Readings => {
    const readings = read();
    return catalog?.problem ? { ...readings, problems: [...readings.problems, catalog.problem] } : readings;
  };
  const server = createMetricsServer(env, new Scraper(readWithCatalog, requests), () => readWithCatalog().problems);
  const address = (await listen(server, wanted)) as TcpAddress;
  const { checkCatalog } = read();
  catalog = checkCatalog && new CatalogWatch(env, checkCatalog);
  env.logger.info({ address: formatAddress(address) }, 'serving metrics');
  return {
    address,
    watch: (exports) => watchExports(env.clock, requests, exports),
    close: () =>
      new Promise((resolve) => {
        catalog?.stop();
        server.close(() => resolve());
        server.closeAllConnections();
      }),
  };
}
