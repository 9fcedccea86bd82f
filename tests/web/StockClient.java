import java.io.ByteArrayInputStream;
import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpRequest.BodyPublishers;
import java.net.http.HttpResponse.BodyHandlers;

/** Writes two records and reads them back with an HttpClient as it comes. Arguments: the URL and the records. */
public class StockClient {
    public static void main(String[] arguments) throws Exception {
        var client = HttpClient.newHttpClient();
        var updates = URI.create(arguments[0] + "/v1/updates?wait=true");
        var sample = URI.create(arguments[0] + "/v1/queries/newest/sample?seed=java");
        var chunked = BodyPublishers.ofInputStream(() -> new ByteArrayInputStream(arguments[2].getBytes()));
        for (var request : new HttpRequest.Builder[] {
            HttpRequest.newBuilder(updates).POST(BodyPublishers.ofString(arguments[1])),
            HttpRequest.newBuilder(updates).expectContinue(true).POST(chunked),
            HttpRequest.newBuilder(sample),
        }) {
            System.out.println(client.send(request.build(), BodyHandlers.ofString()).body());
        }
    }
}
