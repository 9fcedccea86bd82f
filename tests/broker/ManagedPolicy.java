import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.AlterConfigPolicy;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** Holds topics named cloud* to the rules of Confluent Cloud, and serverless* to those of MSK Serverless. */
public class ManagedPolicy implements CreateTopicPolicy, AlterConfigPolicy {
    public void validate(CreateTopicPolicy.RequestMetadata request) {
        check(request.topic(), request.configs());
    }

    public void validate(AlterConfigPolicy.RequestMetadata request) {
        check(request.resource().name(), request.configs());
    }

    private static void check(String topic, Map<String, String> config) {
        boolean cloud = topic.startsWith("cloud"), serverless = topic.startsWith("serverless");
        config.forEach((key, value) -> {
            if ((cloud || serverless) && key.equals("max.message.bytes") && Long.parseLong(value) > 8 << 20
                    || cloud && key.equals("segment.bytes") && Long.parseLong(value) < 52_428_800
                    || serverless && key.startsWith("segment.")) {
                throw new PolicyViolationException(key + " cannot be " + value + " here");
            }
        });
    }

    public void configure(Map<String, ?> settings) {}

    public void close() {}
}
