import { createServer, type IncomingMessage, type Server } from 'node:http';
import type { Environment } from '../../io/environment.js';
import { errorMessage } from '../../util/errors.js';
import type { Scraper } from './scraper.js';

const MOST_CONNECTIONS = 32;
/** This limits the whole connection, so that neither a slow sender nor a slow reader occupies one for long. */
const CONNECTION_LIMIT_MS = 10_000;

interface Reply {
  readonly status: number;
  readonly body: readonly Buffer[];
  readonly headers?: Record<string, string>;
}

/** The HTTP server for /metrics, /healthz and /readyz. It changes nothing, and answers one request on each connection. */
export function createMetricsServer(env: Environment, scraper: Scraper, problems: () => readonly string[]): Server {
  async function route({ method, url = '' }: IncomingMessage): Promise<Reply> {
    if (method !== 'GET' && method !== 'HEAD')
      return { ...text(405, 'only GET and HEAD are served'), headers: { Allow: 'GET, HEAD' } };
    switch (url.split('?')[0]) {
      case '/metrics':
        return { status: 200, body: await scraper.scrape(), headers: { 'Content-Type': scraper.contentType } };
      case '/healthz':
        return text(200, 'ok');
      case '/readyz': {
        const found = problems();
        return found.length === 0 ? text(200, 'ready') : text(503, found.join('\n'));
      }
      default:
        return text(404, 'try /metrics, /healthz or /readyz');
    }
  }

  function fail(error: unknown): Reply {
    env.logger.error({ cause: errorMessage(error) }, 'cannot answer a request for metrics');
    return text(500, "failed; the agent's log has the cause");
  }

  const server = createServer((request, response) => {
    route(request)
      .catch(fail)
      .then(({ status, body, headers }) => {
        response.writeHead(status, {
          'Content-Type': 'text/plain; charset=utf-8',
          'Content-Length': body.reduce((bytes, part) => bytes + part.length, 0),
          Connection: 'close',
          ...headers,
        });
        for (const part of body) response.write(part);
        response.end();
      })
      .catch(fail);
  });
  server.maxConnections = MOST_CONNECTIONS;
  server.maxRequestsPerSocket = 1;
  server.on('connection', (socket) => {
    const cancel = env.clock.after(CONNECTION_LIMIT_MS, () => socket.destroy());
    socket.once('close', cancel);
  });
  return server.on('error', (error) => server.listening && fail(error));
}

function text(status: number, message: string): Reply {
  return { status, body: [Buffer.from(`${message}\n`)] };
}
