import com.fasterxml.jackson.annotation.JsonAutoDetect.Visibility;
import com.fasterxml.jackson.annotation.PropertyAccessor;
import com.fasterxml.jackson.core.JsonProcessingException;
import com.fasterxml.jackson.databind.DeserializationFeature;
import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.PropertyNamingStrategies;
import com.sun.net.httpserver.HttpExchange;
import com.sun.net.httpserver.HttpServer;
import java.io.IOException;
import java.net.InetSocketAddress;
import java.net.URLDecoder;
import java.nio.charset.StandardCharsets;
import java.nio.file.Path;
import java.util.Map;
import org.apache.iceberg.Files;
import org.apache.iceberg.catalog.Namespace;
import org.apache.iceberg.catalog.TableIdentifier;
import org.apache.iceberg.exceptions.*;
import org.apache.iceberg.inmemory.InMemoryFileIO;
import org.apache.iceberg.io.FileIO;
import org.apache.iceberg.io.InputFile;
import org.apache.iceberg.io.OutputFile;
import org.apache.iceberg.jdbc.JdbcCatalog;
import org.apache.iceberg.rest.CatalogHandlers;
import org.apache.iceberg.rest.RESTSerializers;
import org.apache.iceberg.rest.RESTUtil;
import org.apache.iceberg.rest.requests.*;

/** Serves Iceberg's own CatalogHandlers over HTTP, one request at a time. Arguments: host, port, folder. */
public class RestCatalogServer {
  static final ObjectMapper JSON = new ObjectMapper()
      .setVisibility(PropertyAccessor.FIELD, Visibility.ANY)
      .disable(DeserializationFeature.FAIL_ON_UNKNOWN_PROPERTIES)
      .setPropertyNamingStrategy(PropertyNamingStrategies.KEBAB_CASE);
  static final JdbcCatalog CATALOG = new JdbcCatalog(properties -> new MetadataFiles(), null, true);

  public static void main(String[] args) throws IOException {
    System.setProperty("sun.net.httpserver.nodelay", "true");
    RESTSerializers.registerAll(JSON);
    Path dir = Path.of(args[2]);
    String database = "jdbc:sqlite:" + dir.resolve("catalog.db") + "?synchronous=OFF";
    CATALOG.initialize("lake", Map.of("uri", database, "warehouse", "file://" + dir.resolve("tables")));
    HttpServer server = HttpServer.create(new InetSocketAddress(args[0], Integer.parseInt(args[1])), 0);
    server.createContext("/v1/", RestCatalogServer::serve);
    server.start();
  }

  static void serve(HttpExchange exchange) throws IOException {
    int status = 200;
    Object answer;
    try {
      String[] path = exchange.getRequestURI().getRawPath().substring("/v1/".length()).split("/");
      answer = route(exchange.getRequestMethod(), path, exchange.getRequestBody().readAllBytes());
    } catch (Exception error) {
      status = statusOf(error);
      if (status == 500) error.printStackTrace();
      String type = error.getClass().getSimpleName();
      answer = Map.of("error", Map.of("message", "" + error.getMessage(), "type", type, "code", status));
    }
    boolean isEmpty = answer == null || exchange.getRequestMethod().equals("HEAD");
    byte[] body = isEmpty ? new byte[0] : JSON.writeValueAsBytes(answer);
    exchange.getResponseHeaders().set("content-type", "application/json");
    exchange.sendResponseHeaders(isEmpty && status == 200 ? 204 : status, isEmpty ? -1 : body.length);
    exchange.getResponseBody().write(body);
    exchange.close();
  }

  static Object route(String method, String[] path, byte[] body) throws IOException {
    Namespace namespace = path.length > 1 ? RESTUtil.decodeNamespace(path[1]) : Namespace.empty();
    TableIdentifier table =
        path.length > 3 ? TableIdentifier.of(namespace, URLDecoder.decode(path[3], StandardCharsets.UTF_8)) : null;
    for (int at = 1; at < path.length; at += 2) path[at] = "*";
    String route = method.replace("HEAD", "GET") + " " + String.join("/", path);
    return switch (route) {
      case "GET config" -> Map.of("defaults", Map.of(), "overrides", Map.of());
      case "GET namespaces" -> CatalogHandlers.listNamespaces(CATALOG, namespace);
      case "POST namespaces" ->
          CatalogHandlers.createNamespace(CATALOG, JSON.readValue(body, CreateNamespaceRequest.class));
      case "GET namespaces/*" -> CatalogHandlers.loadNamespace(CATALOG, namespace);
      case "GET namespaces/*/tables" -> CatalogHandlers.listTables(CATALOG, namespace);
      case "POST namespaces/*/tables" -> {
        CreateTableRequest request = JSON.readValue(body, CreateTableRequest.class);
        yield request.stageCreate()
            ? CatalogHandlers.stageTableCreate(CATALOG, namespace, request)
            : CatalogHandlers.createTable(CATALOG, namespace, request);
      }
      case "GET namespaces/*/tables/*" -> CatalogHandlers.loadTable(CATALOG, table);
      case "POST namespaces/*/tables/*" ->
          CatalogHandlers.updateTable(CATALOG, table, JSON.readValue(body, UpdateTableRequest.class));
      case "DELETE namespaces/*/tables/*" -> {
        CatalogHandlers.dropTable(CATALOG, table);
        yield null;
      }
      default -> throw new IllegalArgumentException("No route for " + route);
    };
  }

  static int statusOf(Exception error) {
    if (error instanceof NoSuchTableException || error instanceof NoSuchNamespaceException) return 404;
    if (error instanceof AlreadyExistsException || error instanceof CommitFailedException) return 409;
    boolean isBadRequest = error instanceof IllegalArgumentException
        || error instanceof ValidationException
        || error instanceof JsonProcessingException;
    return isBadRequest ? 400 : 500;
  }

  /** Writes a local table's metadata files to its folder. It has no S3 client, and keeps other tables' in memory. */
  static class MetadataFiles implements FileIO {
    private final FileIO memory = new InMemoryFileIO();

    static String localPath(String location) {
      String path = location.replaceFirst("^file:/+", "/");
      return path.startsWith("/") ? path : null;
    }

    public InputFile newInputFile(String location) {
      return localPath(location) == null ? memory.newInputFile(location) : Files.localInput(localPath(location));
    }

    public OutputFile newOutputFile(String location) {
      return localPath(location) == null ? memory.newOutputFile(location) : Files.localOutput(localPath(location));
    }

    public void deleteFile(String location) {
      if (localPath(location) == null) memory.deleteFile(location);
      else Path.of(localPath(location)).toFile().delete();
    }
  }
}
